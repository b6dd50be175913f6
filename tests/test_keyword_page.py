"""The manual's table of keywords is the one that the environments are built from."""

from pathlib import Path

from eh_aoi_env.envs.signatures import keyword_table


def test_the_page_holds_the_table_of_keywords():
    page = (Path(__file__).parents[1] / "docs/environments.md").read_text(encoding="utf-8")
    assert f"\n\n{keyword_table()}\n" in page, "paste the output of keyword_table() into the page"
