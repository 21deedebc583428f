"""The whole product on the Painter Street Overpass: train, export, and serve every record over Mosquitto."""

from types import SimpleNamespace

import numpy as np

from edge_runtime.agent.service import running
from tests.agent.agents import configure
from tests.agent.brokers import Tap
from tests.structures import morf, write_table

UNMEASURED = [0, 1, 2, 3, 7, 8, 10, 13]


def test_eight_earthquakes_served_live_agree_with_morf_reconstruct(outside_data, mosquitto, tmp_path):
    data, site = outside_data / "painter-street", SimpleNamespace(bundle=tmp_path / "site.morf")
    probes = [(f"p{point}", "acceleration", point) for point in UNMEASURED]
    write_table(tmp_path / "probes.csv", ["name", "channel", "point"], probes)
    morf("train", data / "snapshots.npz", "--sensors", data / "sensors.csv", "--out", tmp_path / "site.ckpt")
    morf("export", tmp_path / "site.ckpt", "--out", site.bundle, "--probes", tmp_path / "probes.csv")
    records = [path.read_text().splitlines() for path in sorted(data.glob("readings-*.csv"))]
    truth = np.concatenate([np.load(path)["fields"][:, 0] for path in sorted(data.glob("truth-*.npz"))])
    table = tmp_path / "readings.csv"
    table.write_text("\n".join([records[0][0], *(row for record in records for row in record[1:])]))
    morf("reconstruct", site.bundle, table, "--out", tmp_path / "result.npz")

    config = configure(site, tmp_path, mosquitto.url, publish={"status_seconds": 10})
    with Tap(mosquitto.url) as tap, running(config):
        morf("replay", table, "--site", "deck", "--broker", mosquitto.url, "--rate", 0)
        live = tap.wait("reconstruction", len(truth))

    saved = np.load(tmp_path / "result.npz")
    assert (len(records), [result["id"] for result in live]) == (8, saved["id"].tolist())
    assert [result["context"]["alpha"] for result in live] == saved["alpha"].tolist()
    offline = {
        "mean": saved["mean"],
        "std": saved["std"],
        "q05": saved["quantiles"][:, 0],
        "q95": saved["quantiles"][:, 1],
    }
    for key, array in offline.items():
        published = [[result["probes"][name][key] for name, *_ in probes] for result in live]
        np.testing.assert_allclose(published, array[:, 0, UNMEASURED], rtol=1e-4, atol=1e-3)
    covered = (offline["q05"][:, 0] <= truth) & (truth <= offline["q95"][:, 0])
    assert 0.82 < covered[:, UNMEASURED].mean() < 0.96
