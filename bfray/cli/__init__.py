"""The command line: arguments in, text and an exit status out."""


def main() -> None:
    """The installed `bfray` command calls this."""
    from bfray.cli.commands import main as run_command

    run_command()
