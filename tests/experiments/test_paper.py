import csv

import pytest

from eh_aoi_env.experiments import paper


def test_reproduce_writes_every_figure_and_judges_the_claims(tmp_path):
    scale = paper.Scale(episodes=4, slots=3_000, rates=(0.12, 0.3), limits=(4, 12, 50))
    shares = []
    claims = paper.reproduce(tmp_path, scale, progress=lambda label, share: shares.append(share))
    assert sum(shares) == pytest.approx(1)
    for name in ("cn-structure", "gaps-bernoulli", "gaps-poisson", "networks"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")

    with (tmp_path / "gaps-bernoulli.csv").open() as file:
        rows = {(r["success_prob"], r["energy_rate"], r["policy"]): r for r in csv.DictReader(file)}
    assert float(rows["0.4", "0.3", "no"]["additive_gap"]) == pytest.approx(4.633457 - 2.677381)
    with (tmp_path / "networks.csv").open() as file:
        rows = {(r["panel"], r["max_updates"], r["policy"]): r for r in csv.DictReader(file)}
    assert float(rows["b", "12", "maf"]["cost_per_sensor"]) == pytest.approx(5.159, rel=0.01)
    unconstrained = 0.33 * 3.17255 + 0.33 * 4.566968 + 0.34 * 8.310279
    assert float(rows["a", "4", "unconstrained"]["cost_per_sensor"]) == pytest.approx(unconstrained)

    verdicts = {claim.text: claim.holds for claim in claims}
    assert verdicts["CN always beats OFT (Bernoulli)"]
    assert not verdicts["CN averages less than 2% above eBSI-Opt (Bernoulli)"]
    assert not verdicts["WUGC-CN beats MAF at every update ratio"]
