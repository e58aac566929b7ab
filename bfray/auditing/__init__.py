"""A system's decisions into a verdict. Not named `audit`, which would hide `bfray.audit()`."""
