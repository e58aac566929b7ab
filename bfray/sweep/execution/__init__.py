"""Running a sweep's runs, in this process or on Ray actors. Only this package imports Ray."""
