import json
import threading
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module

import numpy as np

from helpers import blocks_of, juicerx
from juicerx import Receiver
from juicerx_clients.bench import offsets, serving, solving, streaming, traffic
from juicerx_clients.bench.numpy_baseline import NumpyBaseline
from juicerx_clients.load.generator import drive
from juicerx_clients.load.runs import Load
from juicerx_clients.load.wire import Connection
from juicerx_clients.simulator import Scenario
from working_folder import trapped


@contextmanager
def stalling_server(count):
    """Answers nobody until all `count` requests have come, and then refuses every other one."""
    everyone = threading.Barrier(count, timeout=4)

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            everyone.wait()
            self.send_response_only(429 if int(self.path[1:]) % 2 else 200)
            self.send_header("content-length", "0")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_the_generator_keeps_its_schedule_and_times_from_it():
    replies = []
    with stalling_server(10) as url:
        trace = drive(lambda: Connection(url), lambda n: (f"/{n}", b""), lambda n, _: replies.append(n), 10, rate=50)
    assert trace.status.tolist() == [200, 429] * 5
    assert sorted(replies) == [0, 2, 4, 6, 8]
    assert np.all(trace.answered >= (9 - np.arange(10)) / 50)


def test_load_reports_accuracy_over_several_cells_and_removes_them(service, client):
    before = client.cells()
    size = ["--ues", 30, "--antennas", 8, "--active", 3, "--snr-db", 20]
    report = json.loads(
        juicerx("load", "--url", service.url, *size, "--rate", 100, "--seconds", 0.5, "--cells", 3, "--json").stdout
    )
    assert (report["failures"], report["refusals"], report["srr"]) == (0, 0, 1)
    assert report["nase_db"] < -18
    assert client.cells() == before


def test_the_search_closes_in_on_the_highest_rate(small, monkeypatch):
    monkeypatch.setattr(Load, "run", lambda _, rate, seconds: {"rate": rate, "meets_deadline": rate <= 730})
    assert 695 < max(run["rate"] for run in Load("", small).search(200, 1) if run["meets_deadline"]) <= 730


def test_the_numpy_baseline_is_the_same_receiver(paper):
    exact = {"cov-admm": {"tolerance": 0}}
    baseline, ours = NumpyBaseline(paper), Receiver(**paper.cell(), detector="cov-admm", hyperparameters=exact)
    for block in blocks_of(paper, 3):
        (active, channels), found = baseline.receive(block.y), ours.receive(block.y)
        assert active.tolist() == found.active.tolist()
        assert np.linalg.norm(channels - found.channels) < 0.01 * np.linalg.norm(channels)


def test_the_bench_puts_accuracy_beside_every_time():
    rows = list(solving.detectors("paper", 0.01))
    assert len(rows) == 10
    assert all(row["p50_ms"] > 0 and row["srr"] > 0.7 and row["nase_db"] < -8 for row in rows)


def test_the_bench_times_offsets_in_cells_that_find_their_ues(monkeypatch):
    for name in "_SYNCHRONISED", "_ONE_CYCLE", "_OFDM":
        monkeypatch.setattr(offsets, name, replace(getattr(offsets, name), ues=12, antennas=8, active=2))
    monkeypatch.setattr(offsets, "_TRAINING", offsets._TRAINING[:50])
    report = offsets.costs(0.01)
    assert list(report) == ["one_cycle_searching", "one_cycle_learned", "ofdm_learned"]
    assert all(case["over_synchronised"] > 0 and case["srr"] > 0.85 for case in report.values())


def test_the_bench_puts_errors_beside_each_kind_of_traffic():
    report = traffic.costs(0.01)
    assert next(iter(report)) == traffic.HEADLINE
    assert all(case["mean_over_easy"] > 0 and case["srr"] > 0.3 for case in report.values())
    assert (report["easy"]["lost_packets"], report["packets_13_db"]["false_packets"]) == (None, 0)


def test_the_bench_compares_the_stream_with_the_library(monkeypatch):
    monkeypatch.setattr(streaming, "Scenario", lambda **given: Scenario(**given, window=20))
    assert streaming.measure(0.01)["over_in_process"] > 0


def test_the_bench_times_the_real_service_around_its_solve(tmp_path, monkeypatch):
    with trapped(tmp_path, monkeypatch):
        report = serving.measure(0.01)
    assert 0 < report["solve_ms"] < report["msgpack_ms"]
    assert all(0 < report[run]["p99_ms"] <= report[run]["worst_ms"] for run in ("learning_on", "ten_cells"))


def test_the_benchs_workers_run_no_file_of_the_working_folder(tmp_path, monkeypatch):
    (modules := tmp_path / "modules").mkdir()
    (modules / "steady.py").write_text("def count(barrier, turns, seconds):\n    return [int(turn) for turn in turns]")
    monkeypatch.syspath_prepend(modules)
    monkeypatch.setattr(solving, "_count_blocks", import_module("steady").count)
    with trapped(tmp_path, monkeypatch):
        report = solving.throughput(1.0)
    assert report["two_workers"] == 2 * report["one_worker"] > 0
