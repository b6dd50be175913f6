"""`python -m eh_aoi_env` is the `eh-aoi` command."""

from eh_aoi_env.experiments.cli import main

if __name__ == "__main__":
    main()
