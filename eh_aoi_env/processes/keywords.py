from eh_aoi_env.keywords import Keywords as ProcessKeywords  # noqa: F401
