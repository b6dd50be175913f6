"""The subcommands of `eh-aoi`: a module for each, with its name and a function `command`.

Each imports what it needs only when it runs, so that all of them start fast.
"""
