"""The job runner that sweeps and the benchmark share.

`running.run_jobs` asks the `store` what a folder holds already, and gives the other jobs to one of
the `engines`, whose `worker` processes compute them.
"""
