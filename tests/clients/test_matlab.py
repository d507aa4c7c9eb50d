"""The MATLAB client, run by Octave against a real service."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import scipy.io

from helpers import assert_same_to_rounding, blocks_of
from juicerx import Receiver
from juicerx_clients.simulator import Scenario, Simulation
from packet_traffic import CELL, KINDS, sent
from reference import gaussian
from servers import program

CLIENT = Path(__file__).parents[2] / "clients" / "matlab"


def octave(script, service, folder):
    """curl warns before and after its work, as it may under MATLAB on Linux."""
    warning = "echo 'curl: libcurl.so.4: no version information available' >&2"
    (folder / "curl").write_text(f'#!/bin/sh\n{warning}\n{program("curl")} "$@" || exit\n{warning}\n')
    (folder / "curl").chmod(0o755)
    environment = os.environ | {"JUICERX_URL": service.url, "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    command = [program("octave-cli", "Octave"), "--path", CLIENT, "--eval", script]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_the_example(service, tmp_path):
    printed = octave("rand('seed', 1); randn('seed', 1); juicerx_example", service, tmp_path)
    assert "[3 17 40]" in printed
    assert float(re.search(r"error: (\S+) dB", printed)[1]) < -20


def test_no_file_takes_the_name_of_one_of_octaves_functions(service, tmp_path):
    names = ", ".join(f"'{file.stem}'" for file in Path(CLIENT).glob("*.m"))
    assert octave(f"rmpath('{CLIENT}'); disp(sum(cellfun(@exist, {{{names}}})))", service, tmp_path) == "0\n"


def test_it_returns_what_the_library_does_and_raises_the_services_errors(service, small, tmp_path):
    y = np.array([block.y for block in blocks_of(small, 3)]) * np.array([1, 0, 1])[:, None, None]
    scipy.io.savemat(
        tmp_path / "in.mat", small.cell() | {"y": np.moveaxis(y, 0, 2), "R": np.moveaxis(small.covariances, 0, 2)}
    )
    script = """load in.mat; c = JuicerxCell(getenv('JUICERX_URL'), 'octave');
        c.create(pilots, 'covariances', R, 'powers', powers, 'noise_variance', noise_variance, 'learn', false);
        r = c.receive(y, 'index', 5, 'scores', true);
        X = vertcat(r.channels); ids = vertcat(r.active_from_1); index = [r.index]; scores = [r.scores];
        save -v7 out.mat X ids index scores
        try c.receive(Inf(12, 8)); catch problem, disp(problem.message); end
        c.remove();
        try c.remove(); catch problem, disp(problem.identifier); end"""
    refusal, second_removal = octave(script, service, tmp_path).splitlines()
    assert refusal.startswith("y: got (inf")
    assert second_removal == "juicerx:refused"
    found, expected = scipy.io.loadmat(tmp_path / "out.mat"), [Receiver(**small.cell()).receive(block) for block in y]
    assert_same_to_rounding(found["X"], np.concatenate([one.channels for one in expected]))
    assert (found["ids"].ravel() - 1).tolist() == np.concatenate([one.active for one in expected]).tolist()
    assert found["index"].tolist() == [[5, 6, 7]]
    assert np.nonzero(found["scores"].T > 0.5)[1].tolist() == (found["ids"].ravel() - 1).tolist()


def test_packets_arrive_and_keep_their_shapes_for_any_number_of_ues(service, name, tmp_path):
    cell, blocks = CELL | KINDS["grid"], [sent(seed, active) for seed, active in enumerate([3, 0, 1])]
    y, data = np.array([block.y for block in blocks]), np.array([block.data for block in blocks])
    scipy.io.savemat(tmp_path / "in.mat", cell | {"y": np.moveaxis(y, 0, 2), "data": np.moveaxis(data, 0, 2)})
    pairs = ", ".join(f"'{field}', {field}" for field in cell.keys() - {"pilots", "learn"})
    script = f"""load in.mat; c = JuicerxCell(getenv('JUICERX_URL'), '{name}');
        c.create(pilots, {pairs}, 'learn', false);
        r = c.receive(y, 'data', data, 'llrs', true);
        alone = c.receive(y(:, :, 2), 'data', data(:, :, 2), 'llrs', true);
        for one = [r(:); alone].'
            disp(mat2str([size(one.delivered), size(one.payloads(one.delivered, :)), size(one.llrs)]));
        end
        payloads = vertcat(r.payloads); llrs = vertcat(r.llrs);
        save -v7 out.mat payloads llrs
        try c.receive(y, 'data', data, 'code', @disp); catch problem, disp(problem.message); end"""
    *shapes, refusal = octave(script, service, tmp_path).splitlines()
    assert shapes == [f"[{count} 1 {count} 24 {count} 80]" for count in (3, 0, 1, 0)]
    assert "only in the Python library" in refusal
    found, expected = scipy.io.loadmat(tmp_path / "out.mat"), Receiver(**cell).receive_batch(y, data=data, llrs=True)
    np.testing.assert_array_equal(found["payloads"], np.concatenate([block.payloads for block in blocks]))
    np.testing.assert_allclose(found["llrs"], np.concatenate([one.llrs for one in expected]), rtol=0.01)


def test_noise_and_gains_go_there_and_back(service, client, name, small, tmp_path):
    factor = gaussian(np.random.default_rng(0), 8, 16) * (np.arange(8) != 2)[:, None]
    noise, gains = 1e-17 * factor @ factor.conj().T, 1e-16 * np.arange(1, 31)
    scipy.io.savemat(tmp_path / "in.mat", {"Phi": small.pilots, "Sigma": noise, "gains": gains})
    script = f"""load in.mat; c = JuicerxCell(getenv('JUICERX_URL'), '{name}');
        c.create(Phi, 'antennas', 8); unknown = c.noise();
        c.create(Phi, 'antennas', 8, 'noise_variance', 1e-17 * (1:8)'); diagonal = c.noise();
        c.create(Phi, 'antennas', 8, 'noise_covariance', Sigma, 'gains', gains); whole = c.noise();
        save -v7 out.mat unknown diagonal whole"""
    octave(script, service, tmp_path)
    found = scipy.io.loadmat(tmp_path / "out.mat", simplify_cells=True)
    assert (found["unknown"]["source"], found["unknown"]["covariance"].size) == ("unknown", 0)
    np.testing.assert_allclose(found["diagonal"]["covariance"], 1e-17 * np.diag(np.arange(1, 9)), atol=1e-23)
    np.testing.assert_allclose(found["whole"]["covariance"], noise, atol=1e-22)
    np.testing.assert_allclose(client.cell(name).describe_noise()["covariance"], noise, atol=1e-22)
    assert (found["whole"]["source"], found["whole"]["dead_antennas_from_1"]) == ("given", 3)
    np.testing.assert_allclose(client.cell(name).describe_ue(29)["gain"], gains[29])


def test_offsets_and_responses_come_back_for_two_ues_one_and_none(service, name, tmp_path):
    scenario = Scenario(ues=20, antennas=6, active=2, snr_db=25, waveform="ofdm", max_delay=4e-6)
    simulation = Simulation(scenario)
    cell, block = simulation.cell(), simulation.block(0)
    second = cell["pilots"][:, block.active[1], None] * block.responses[1]
    y = np.array([block.y, block.y - second, 0 * block.y])
    scipy.io.savemat(
        tmp_path / "in.mat", cell | {"y": np.moveaxis(y, 0, 2), "R": np.moveaxis(cell["covariances"], 0, 2)}
    )
    script = f"""load in.mat; c = JuicerxCell(getenv('JUICERX_URL'), '{name}');
        c.create(pilots, 'covariances', R, 'powers', powers, 'noise_variance', noise_variance, 'learn', false, ...
                 'frequencies', frequencies, 'max_delay', max_delay);
        r = c.receive(y, 'responses', true); H = cat(1, r.responses); delays = vertcat(r.delays); unknown = c.timing(3);
        save -v7 out.mat H delays unknown"""
    octave(script, service, tmp_path)
    found, expected = scipy.io.loadmat(tmp_path / "out.mat"), block.responses[[0, 1, 0]]
    assert np.linalg.norm(found["H"] - expected) < 0.1 * np.linalg.norm(expected)
    np.testing.assert_allclose(found["delays"].ravel(), block.delays[[0, 1, 0]], atol=2e-7)
    assert found["unknown"].size == 0


def test_the_service_takes_what_jsonencode_makes_of_unit_axes(service, http, name, tmp_path):
    script = """parts = @(a) struct('re', real(a), 'im', imag(a));
        disp(jsonencode(struct('pilots', parts([1; 1j]), 'antennas', 1, 'covariances', parts(4), ...
            'powers', 2, 'noise_variance', 0.01)));
        disp(jsonencode(struct('y', parts([3; 3j]), 'index', [])));
        disp(jsonencode(struct('pilots', parts([1 1j]), 'antennas', 2, ...
            'covariances', parts(cat(3, [9 0; 0 0], [0 0; 0 9])), 'noise_variance', 0.01)));
        disp(jsonencode(struct('y', parts([0 3j]))));"""
    one_ue, column, one_symbol, row = octave(script, service, tmp_path).splitlines()
    for cell, block, active in (one_ue, column, [0]), (one_symbol, row, [1]):
        assert http.put(f"/v1/cells/{name}", content=cell).is_success
        assert http.post(f"/v1/cells/{name}/blocks", content=block).json()["active"] == active


def test_curl_loads_no_library_from_the_working_folder(service, tmp_path):
    """An empty entry in the loader's path stands for that folder."""
    (tmp_path / "libcurl.so.4").write_text("not a library")
    script = """setenv('LD_LIBRARY_PATH', [matlabroot() '/bin:/nowhere:']);
        try JuicerxCell(getenv('JUICERX_URL'), 'absent').remove(); catch problem, disp(problem.identifier); end"""
    assert octave(script, service, tmp_path).strip() == "juicerx:refused"


def test_rates_per_ue_go_as_a_row_or_a_column(service, tmp_path):
    script = """c = JuicerxCell(getenv('JUICERX_URL'), 'octave-rates');
        y = [1.55 * exp(1i * magic(4)); exp(1i * reshape(1:112, 28, 4) .^ 2)];
        c.create(eye(32, 4), 'antennas', 4, 'gains', [4 4 4 4], 'noise_variance', 1, 'activity_rate', [0 0.9 0 0]);
        r = c.receive(y); disp(r.active);
        r = c.receive(y, 'activity_rate', [0; 0; 0; 0.9]); disp(r.active);
        c.remove();"""
    assert octave(script, service, tmp_path).split() == ["1", "3"]


def test_check_returns_changes_that_create_takes(service, small, tmp_path):
    y = np.array([block.y for block in blocks_of(small, 50)])
    stacks = {"y": np.moveaxis(y, 0, 2), "R": np.moveaxis(small.covariances, 0, 2)}
    scipy.io.savemat(tmp_path / "in.mat", small.cell() | stacks)
    script = """load in.mat; c = JuicerxCell(getenv('JUICERX_URL'), 'octave-check');
        known = {'powers', powers, 'noise_variance', noise_variance, 'sample_rate', 1e6, 'block_length', 12};
        c.create(pilots, 'covariances', conj(R), known{:});
        wrong = c.check(y); mended = wrong.changes.covariances;
        c.create(pilots, 'covariances', mended, known{:});
        right = c.check(y); c.remove();
        save -v7 out.mat mended
        printf('%d', wrong.fits, iscellstr(wrong.findings), right.fits, numel(fieldnames(right.changes)));"""
    assert octave(script, service, tmp_path) == "0110"
    assert_same_to_rounding(scipy.io.loadmat(tmp_path / "out.mat")["mended"], stacks["R"])
