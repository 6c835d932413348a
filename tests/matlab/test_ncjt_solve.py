"""`ncjt_solve.m` in real Octave, whose own `assert` checks the answers.

Python takes seconds to start, so in most tests the function's Python is a script that hands the
call to this process. The tests that ask for `real=True` start the command itself.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
import venv
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from scipy.io import loadmat

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import Parser, main, solve
from unfolded_ncjt.cli.matlab import FOLDER
from unfolded_ncjt.cli.matlab_indices import INDEXED, from_one
from unfolded_ncjt.scoring.rates import require_no_overflow

OCTAVE = shutil.which("octave-cli")
pytestmark = pytest.mark.skipif(not OCTAVE or os.name != "posix", reason="needs Octave and sh")

HERE = Path(__file__).parent
ODD = "-a b'c\"d $HOME `touch x`;%PATH%&(é信)\\n\n*[1]"
PREAMBLE = """
addpath(getenv('FUNCTION'), getenv('HELPERS')); randn('state', 0); odd = getenv('ODD');
H = fading(2, 4, 3, 5, 2); layout = 'ue_ant ap_ant ap ue batch';
usual = {'layout', layout, 'noise_power', 0.3, 'method', 'rwmmse', 'max_iterations', 3};
"""


class Octave:
    """Runs scripts in a folder of their own, with an awkward name for the temporary folder."""

    def __init__(self, folder):
        self.folder, self.temporary = folder, folder / "tmp" / ODD
        self.temporary.mkdir(parents=True)

    def start(self, script, variables, **settings):
        (self.folder / "script.m").write_text(PREAMBLE + script, "utf-8")
        usual = {"FUNCTION": FOLDER, "HELPERS": HERE / "octave", "ODD": ODD}
        usual |= {"TMPDIR": self.temporary, "TMP": self.temporary, "NCJT_PYTHON": sys.executable}
        with (self.folder / "output").open("w") as output:
            return subprocess.Popen(
                [OCTAVE, "--norc", "--quiet", "--no-history", "script.m"],
                env=os.environ | {name: str(x) for name, x in (usual | variables).items()},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                **settings,
            )

    def run(self, script, real=False, **variables):
        """Return what the script prints. It must succeed, and leave no temporary file."""
        process = self.start(script, variables) if real else self._relayed(script, variables)
        status, output = process.wait(), (self.folder / "output").read_text("utf-8")
        assert status == 0, output
        assert list(self.temporary.iterdir()) == []
        return output

    def _relayed(self, script, variables):
        (calls, call), (wait, done) = os.pipe(), os.pipe()
        relay = self.folder / "relay"
        relay.write_text(f"#!/bin/sh\necho >/dev/fd/{call}; read line </dev/fd/{wait}\n")
        relay.chmod(0o755)
        process = self.start(script, {"NCJT_PYTHON": relay} | variables, pass_fds=(call, wait))
        os.close(call)
        os.close(wait)
        with os.fdopen(calls) as requests, os.fdopen(done, "w", 1) as replies:
            for _ in requests:
                (folder,) = self.temporary.iterdir()
                with warnings.catch_warnings():
                    warnings.resetwarnings()
                    assert main(["matlab", f"--answer={folder}"]) == 0
                replies.write("\n")
        return process


@pytest.fixture
def octave(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Octave(tmp_path)


def installation(prefix):
    """A virtual environment that has the function where a wheel puts it. Returns that folder."""
    venv.create(prefix, symlinks=True)
    (site,) = prefix.glob("lib/*/site-packages")
    paths = [sysconfig.get_path("purelib"), str(FOLDER.parents[1])]
    (site / "packages.pth").write_text("\n".join(paths))
    (prefix / "bin/ncjt").touch()
    return shutil.copytree(FOLDER, site / "unfolded_ncjt/matlab")


def test_it_finds_its_own_python_and_no_shell_reads_a_path(octave, tmp_path):
    function = installation(tmp_path / ODD)
    (tmp_path / "glnxa64").mkdir()  # as MATLAB's, these libraries are of no use to torch
    (tmp_path / "glnxa64/libstdc++.so.6").write_text("too old")
    (tmp_path / "numpy.py").write_text("raise SystemExit('imported from the current folder')")
    script = """
        libraries = [pwd '/glnxa64:/opt/lib']; setenv('LD_LIBRARY_PATH', libraries);
        save('-v7', ['./' odd '.mat'], 'H');
        s = ncjt_solve([odd '.mat'], usual{:}, 'out', [odd '.npz']);
        W = s.precoders(:, :, :, :, 2);
        assert(s.rates(2, :), textbook_rates(H(:, :, :, :, 2), W, 0.3), 1e-9);
        assert(getenv('LD_LIBRARY_PATH'), libraries);
    """
    assert octave.run(script, real=True, FUNCTION=function, NCJT_PYTHON="", PATH="/usr/bin") == ""
    assert ncjt.load_solution(f"{ODD}.npz").rates.shape == (2, 5)
    assert not Path("x").exists()


def test_the_answer_is_that_of_python_to_the_last_digit(octave):
    script = """
        s = ncjt_solve(H, usual{:}, 'noise_power', pi / 10, 'max_power', exp(1));
        assert(s.noise_power, pi / 10 * ones(2, 5), 0);
        assert({s.method, s.mode, s.layout}, {'rwmmse', 'ncjt', 'stream ap_ant ap ue batch'});
        assert({s.iterations, s.converged, size(s.streams)}, {[3; 3], [false; false], [2 3 5]});
        assert(any(strfind(s.summary, 'B=2 networks, I=3 APs, K=5 UEs')));
        W = s.precoders; save('-v7', 'all.mat', 'H', 'W');
    """
    assert octave.run(script) == ""
    saved = loadmat("all.mat")
    channels = np.ascontiguousarray(saved["H"].transpose(4, 2, 3, 0, 1))
    expected = ncjt.solve(ncjt.Problem(channels, np.pi / 10, np.e), "rwmmse", max_iterations=3)
    np.testing.assert_array_equal(saved["W"].transpose(4, 2, 3, 1, 0), expected.precoders)


CASES = {
    "any order of axes": """
        W = ncjt_solve(H, usual{:}).precoders; names = strsplit(layout);
        for order = [5 3 4 1 2; 4 1 5 2 3; 2 3 1 5 4].'
            s = ncjt_solve(permute(H, order), usual{:}, 'layout', strjoin(names(order)));
            assert(s.precoders, permute(W, order), 1e-12);
        end
        s = ncjt_solve(reshape(H, 2, 12, 1, 10), usual{:}, 'sizes', struct('ap', 3, 'ue', 5), ...
            'layout', 'ue_ant (ap ap_ant) 1 (batch ue)');
        assert(s.precoders, reshape(W, 2, 12, 1, 10), 1e-12);
        assert(s.layout, 'stream (ap ap_ant) 1 (batch ue)');
        s = ncjt_solve(reshape(H, 2, 2, 2, 3, 5, 2), usual{:}, ...
            'layout', 'ue_ant ap_ant ap_ant ap ue batch');
        assert(s.precoders, reshape(W, 2, 2, 2, 3, 5, 2), 1e-9);
        s = ncjt_solve(cat(6, real(H), imag(H)), usual{:}, 'layout', [layout ' re_im']);
        assert(s.precoders, cat(6, real(W), imag(W)), 1e-12);
        assert(ncjt_solve(real(H), usual{:}, 'imag', imag(H)).precoders, W, 1e-12);
        assert(ncjt_solve(H, usual{:}, 'networks', 1).precoders, W(:, :, :, :, 1), 1e-9);
    """,
    "dropped axes": """
        for each = {H(:, :, :, :, 1), H(:, :, 1), H(1, :, 1), H(:, 1), H(1)}
            s = ncjt_solve(each{1}, usual{:});
            assert(size(s.precoders), size(each{1}));
            assert(s.rates, textbook_rates(each{1}, s.precoders, 0.3), 1e-9);
        end
        for h = {H(1, :, 1), H(1, :, 1).'}
            s = ncjt_solve(h{1}, usual{:}, 'layout', 'ap_ant');
            assert(size(s.precoders), size(h{1}));
            assert(sum(h{1} .* s.precoders) * conj(sum(h{1} .* s.precoders)), norm(h{1}) ^ 2, 1e-6);
        end
    """,
    "conjugate": """
        s = ncjt_solve(H, usual{:}, 'conjugate', true);
        W = s.precoders(:, :, :, :, 1);
        assert(s.rates(1, :), textbook_rates(conj(H(:, :, :, :, 1)), W, 0.3), 1e-9);
        h = fading(12, 2, 5);
        s = ncjt_solve(h, 'layout', 'cell-free-book', 'aps', 3, 'max_power', 2, ...
            'coherent', true, 'method', 'mmse');
        G = abs(squeeze(h(:, 2, :))' * squeeze(s.precoders(:, 2, :))) .^ 2;
        assert(s.rates(2, :).', log2(1 + diag(G) ./ (sum(G, 2) - diag(G) + 1)), 1e-9);
    """,
    "types": """
        warning('off', 'ncjt:warning'); A = [3 0 -1; 0 2 1]; own = [usual, {'layout', 'ue ap_ant'}];
        W = ncjt_solve(A, own{:}).precoders;
        for each = {sparse(A), int8(A), int64(A), complex(A)}
            assert(ncjt_solve(each{1}, own{:}).precoders, W, 1e-12);
        end
        for each = {eye(3), A > 0, sparse(A > 0), sparse(A + 1i), 1:3}
            s = ncjt_solve(each{1}, own{:});
            assert(s.wsr, ncjt_solve(full(each{1} + 0), own{:}).wsr, 1e-12);
        end
        s = ncjt_solve(single(H), usual{:}, 'max_iterations', int32(3));
        assert(class(s.precoders), 'single');
        assert(s.rates, ncjt_solve(H, usual{:}).rates, 1e-3);
    """,
    "cells": """
        W = ncjt_solve(H, usual{:}); cells = @(X) squeeze(num2cell(X(:, :, :, :, 1), [1 2]));
        s = ncjt_solve(cells(H), usual{:}, 'layout', 'ap ue ue_ant ap_ant');
        assert(s.precoders, cells(W.precoders), 1e-9);
        s = ncjt_solve({cells(H), cells(H)}, usual{:}, 'layout', 'batch ap ue ue_ant ap_ant');
        assert(s.precoders, {cells(W.precoders), cells(W.precoders)}, 1e-9);
        N = [1 3 2]; M = [4 2]; C = cell(3, 2); [H, W] = deal(zeros(3, 4, 2, 3));
        for k = 1:3, for i = 1:2
            C{k, i} = fading(N(k), M(i)); H(1:N(k), 1:M(i), i, k) = C{k, i};
        end, end
        for coherent = [false true], for method = {'rwmmse-lsa', 'unfolded'}
            own = {'layout', 'quadriga', 'noise_power', 0.3, 'coherent', coherent};
            s = ncjt_solve(C, own{:}, 'method', method{1});
            for k = 1:3, for i = 1:2
                W(1:N(k), 1:M(i), i, k) = s.precoders{k, i};
            end, end
            assert(s.rates, textbook_rates(H, W, 0.3, [1, 2 - coherent]), 1e-6);
            assert(ncjt_solve(C, own{:}, 'method', 'rwmmse', 'start', s).history(1), s.wsr, 1e-4);
        end, end
    """,
    "samples": """
        H = fading(2, 4, 3, 5, 5, 2);
        own = [usual, {'layout', 'ue_ant ap_ant ap ue subcarrier batch'}];
        rates = @(s, f) textbook_rates(H(:, :, :, :, f, 2), s.precoders(:, :, :, :, f, 2), 0.3);
        s = ncjt_solve(H, own{:});
        assert(s.rates(5 + 3, :), rates(s, 3), 1e-9);
        s = ncjt_solve(H, own{:}, 'networks', 7);
        assert(s.rates(7, :), rates(s, 2), 1e-9);
        assert(rates(s, 3), zeros(1, 5));
        for option = {{'wideband', true}, {'subband', 2}}
            s = ncjt_solve(H, own{:}, option{1}{:}, 'weights', (1:5).');
            each = cell2mat(arrayfun(@(f) rates(s, f), (1:5).', 'UniformOutput', false));
            assert(s.wsr(2), mean(each) * (1:5).', 1e-9);
            t = ncjt_solve(H, own{:}, option{1}{:}, 'weights', 1:5, 'start', s.precoders);
            assert(t.history(:, 1), s.wsr, 1e-6);
        end
        assert(s.precoders(:, :, :, :, [1 3], :), s.precoders(:, :, :, :, [2 4], :));
        raises('ncjt:inputError', 'start differs within a subband', H, own{:}, ...
            'subband', 2, 'start', H);
        h = fading(5, 4, 6) + 2;
        s = ncjt_solve(h, usual{:}, 'layout', 'ue ap_ant batch', 'bound', 'hardening');
        for f = 1:6, G(:, :, f) = h(:, :, f) * s.precoders(:, :, f).'; end
        signal = abs(diag(mean(G, 3))) .^ 2;
        assert(s.rates.', log2(1 + signal ./ (sum(mean(abs(G) .^ 2, 3), 2) - signal + 0.3)), 1e-9);
    """,
    "side inputs": """
        H = fading(2, 4, 3, 5, 5);  % as many networks as UEs
        noise = (1:5) / 7; weights = [1 2 1 3 2]; power = [0.5 1 2]; groups = [7 7 2];
        mask = logical([1 1 0 1 1; 1 0 1 1 0; 0 1 1 0 1]);
        for as = {@(x) x, @(x) x.'}
            s = ncjt_solve(H, usual{:}, 'noise_power', as{1}(noise), 'weights', as{1}(weights), ...
                'max_power', as{1}(power), 'coherent', as{1}(groups), 'serving', sparse(mask));
            W = s.precoders(:, :, :, :, 4); links = squeeze(sum(sum(abs(W) .^ 2)));
            assert(s.rates(4, :), textbook_rates(H(:, :, :, :, 4), W, noise, groups), 1e-9);
            assert(s.wsr, s.rates * weights.', 1e-9);
            assert(max(sum(links, 2).' ./ power), 1, 1e-6);
            assert(~any(links(~mask)));
        end
        H = H(:, :, :, :, 1:2); limits = reshape(1:12, 4, 3) / 100; noise = reshape(1:10, 5, 2) / 7;
        s = ncjt_solve(H, usual{:}, 'max_antenna_power', limits, 'noise_power', noise);
        used = squeeze(sum(sum(abs(s.precoders(:, :, :, :, 1)) .^ 2, 1), 4));
        assert(max(used(:) ./ limits(:)), 1, 1e-6);
        assert(s.noise_power, noise.');
        for row = {[1 2 3] / 100, [1; 2; 3] / 100}
            s = ncjt_solve(H, usual{:}, 'max_antenna_power', row{1}, ...
                'max_antenna_power_layout', 'ap');
            used = squeeze(sum(sum(abs(s.precoders(:, :, :, :, 1)) .^ 2, 1), 4));
            assert(max(max(used ./ [1 2 3] * 100)), 1, 1e-6);
        end
        errors = reshape(1:15, 3, 5) / 100;
        s = ncjt_solve(H, usual{:}, 'error_power', errors, 'true_channels', 2 * H);
        for b = 1:2
            W = s.precoders(:, :, :, :, b); sent = sum(squeeze(sum(sum(abs(W) .^ 2))), 2);
            assert(s.rates(b, :), textbook_rates(H(:, :, :, :, b), W, 0.3 + sent.' * errors), 1e-9);
            delivered(b) = sum(textbook_rates(2 * H(:, :, :, :, b), W, 0.3));
        end
        assert(any(strfind(s.summary, sprintf('true channels: mean WSR %.3f', mean(delivered)))));
        s = ncjt_solve(H, usual{:}, 'noise_power', [], 'snr_db', -3.5, 'max_power_dbm', [20 30 40]);
        W = s.precoders(:, :, :, :, 2);
        assert(s.rates(2, :), textbook_rates(H(:, :, :, :, 2), W, s.noise_power(2, :)), 1e-9);
    """,
    "names and switches": """
        s = ncjt_solve(H, usual{:}, 'max_power', 2, 'stream_limit', false);
        assert(sum(s.streams(1, :, 1)), 6);
        t = ncjt_solve(H, struct(usual{:}), 'MaxPower', 2, '--no-stream-limit', 1, ...
            'wideband', false);
        assert(t.precoders, s.precoders);
        t = ncjt_solve(H, usual{:}, 'max-power', '2', 'stream_limit', true, 'coherent', false);
        assert(sum(t.streams(1, :, 1)), 2);
    """,
    "files and scenarios": """
        W = ncjt_solve(H, usual{:}).precoders;
        for b = 1:2, G = H(:, :, :, :, b); save('-v7', sprintf('é%d.mat', b), 'G'); end
        for files = {{'é1.mat', 'é2.mat'}, 'é*.mat', '~/é*.mat'}
            setenv('HOME', pwd);
            s = ncjt_solve(files{1}, usual{:}, 'layout', 'batch ue_ant ap_ant ap ue');
            assert(s.precoders, {W(:, :, :, :, 1); W(:, :, :, :, 2)}, 1e-12);
        end
        drawn = {'scenario', 'paper', 'networks', 2, 'ap_antennas', 3, 'ue_antennas', 1, ...
            'method', 'rwmmse'};
        s = ncjt_solve([], drawn{:});
        assert({size(s.precoders), s.layout}, {[2 4 8 3], 'batch ap ue ap_ant stream'});
        assert(ncjt_solve([], drawn{:}, 'start', s).history(:, 1), s.wsr, 1e-6);
        channels = permute(H(:, :, :, :, 1), [3 4 1 2]);
        noise_power = 0.3; format_version = 1; batched = false;
        save('-v7', 'problem.mat', 'channels', 'noise_power', 'format_version', 'batched');
        s = ncjt_solve('problem.mat', usual{5:end});
        assert(s.precoders, permute(W(:, :, :, :, 1), [5 3 4 2 1]), 1e-9);
        assert(ncjt_solve('problem.mat', usual{5:end}, 'start', s).history(1), s.wsr, 1e-6);
    """,
    "errors": """
        bad = @(part, varargin) raises('ncjt:inputError', part, varargin{:});
        bad('H holds an array of shape [2, 4, 3, 5, 2]', H);
        bad('did you mean ''method''?', H, 'metod', 'ezf');
        bad('did you mean ''rwmmse''?', H, usual{:}, 'method', 'rwmse');
        bad('%PATH%&(é信)', H, usual{:}, 'method', odd);
        bad(odd, odd, usual{:});
        bad('names 2 axes', H, usual{:}, 'layout', 'ue ap_ant');
        bad('H(1,1,1,1,1) is', H * NaN, usual{:});
        bad('noise_power', H, usual{:}, 'noise_power', -1);
        bad('weights has shape [1, 4]', H, usual{:}, 'weights', 1:4);
        bad('invalid int value: ''2.5''', H, usual{:}, 'streams', 2.5);
        bad('snr_db takes one value', H, 'layout', layout, 'snr_db', [0 10]);
        bad('max_power must be real', H, usual{:}, 'max_power', 1i);
        bad('wideband must be true or false', H, usual{:}, 'wideband', 'yes');
        bad('coherent takes a vector', H, usual{:}, 'coherent', eye(3));
        bad('coherent', H, usual{:}, 'coherent', {[1 2]});
        bad('cannot be a path', H, usual{:}, 'out', '--');
        bad('cannot be a path', H, usual{:}, 'out', ['a' char(0) '.npz']);
        bad('weights cannot be a struct', H, usual{:}, 'weights', struct('a', 1));
        bad('start has 1 sets', H, usual{:}, 'start', H(:, :, :, :, 1));
        bad('start has shape', H, usual{:}, 'start', H(:, 1:3, :, :, :));
        bad('method must hold numbers', H, 'method', @sin);
        bad('H must hold numbers, not a struct', struct('H', H));
        bad('in pairs', H, 'layout');
        bad('option 2 must be text', H, 'layout', layout, 3, 4);
        bad('unknown option ''a b''', H, 'a b', 1);
        bad('unknown option ''help''', H, 'help', true);
        bad('H is empty', [], usual{:});
        bad('give the channels');
    """,
    "indices of elements": """
        bad = @(part, varargin) raises('ncjt:inputError', part, varargin{:});
        G = H; G(2, 4, 3, 5, 1) = NaN;
        bad('H(2,4,3,5,1) is (nan+0j), but every', G, usual{:});
        bad('H(2,4,3,5,1) is', G, usual{:}, 'cluster_size', 2, 'conjugate', true);
        bad('H(2,4,3,5,1) is', G, usual{:}, 'layout', 'ue ap_ant subcarrier ue batch', ...
            'wideband', true);
        bad('H(2,12,5) is', reshape(G, 2, 12, 10), usual{:}, 'aps', 3, 'ues', 5, ...
            'layout', 'ue_ant (ap ap_ant) (batch ue)');
        bad('H(2,4,3,5,1,2) is', cat(6, real(H), real(G)), usual{:}, ...
            'layout', [layout ' re_im']);
        bad('imag(2,4,3,5,1) is', real(H), usual{:}, 'imag', real(G));
        bad('true_channels(2,4,3,5,1) is', H, usual{:}, 'true_channels', G);
        bad('start(2,4,3,5,1) is', H, usual{:}, 'start', G);
        C = squeeze(num2cell(G(:, :, :, :, 1), [1 2])); links = {'layout', 'ap ue ue_ant ap_ant'};
        bad('H{3,5}(2,4) is', C, usual{:}, links{:});
        C{2, 4} = [];
        bad('H{2,4} is empty', C, usual{:}, links{:});
        bad('H{2}{2,4} is empty', {num2cell(ones(3, 5)), C}, usual{:}, ...
            'layout', 'batch ap ue ue_ant ap_ant');
        save('-v7', 'cells.mat', 'C'); bad('C{2,4} in cells.mat', 'cells.mat', usual{:}, links{:});
        F = H; F(1, 2, 3, 4, 2) = -Inf;
        bad('H(1,2,3,4,2) is', F, usual{:});
        evalc('bad(''H(1,2,3,4,2) is'', F, usual{:}, ''subcarriers'', 4)');  % NumPy warns too
        bad('weights(1,2) is -3', H, usual{:}, 'weights', [1 -3 1 1 1]);
        bad('max_power(3,1) is -inf', H, usual{:}, 'max_power', [1; 1; -Inf]);
        noise = ones(5, 2); noise(4, 2) = 0;
        bad('noise_power(4,2) is 0', H, usual{:}, 'noise_power', noise);
        mask = ones(3, 5); mask(3, 2) = 2;
        bad('serving(3,2) is 2', H, usual{:}, 'serving', mask);
        limits = inf(4, 3); limits(4, 2) = NaN;
        bad('max_antenna_power(4,2) is', H, usual{:}, 'max_antenna_power', limits);
    """,
    "indices in words": """
        bad = @(part, varargin) raises('ncjt:inputError', part, varargin{:});
        G = H; G(1, 1, 2, 4, 2) = 1e20;
        bad('the SNR in dB at network 2, AP 1, UE (1,2) is', G, usual{:}, ...
            'layout', 'ue ap_ant ue subcarrier batch', 'wideband', true);
        bad('UE 4 is 0', H, usual{:}, 'noise_power', [], 'noise_power_dbm', [0 0 0 -Inf 0]);
        bad('UE 2 is -3', H, usual{:}, 'weights', '1,-3,1,1,1');
        G = H; G(1, 1, 3, 4, 2) = 1e20;
        bad('the SNR in dB at network 2, AP 3, UE 4 is', G, usual{:});
        bad('streams at network 1, AP 1, UE 1 is 3', H, usual{:}, 'streams', 3);
        bad('serving APs of streams at network 1, UE 1 is 3', H, usual{:}, 'streams', 1);
        W = 0 * H; W(1, 1, 3, 2, 2) = 1; mask = true(3, 5); mask(3, 2) = false;
        bad('of start at network 2, AP 3, UE 2 is 1', H, usual{:}, 'start', W, 'serving', mask);
        W(1, 1, :, 2, 2) = 1;
        bad('of start at network 2, UE 2 is 3', H, usual{:}, 'start', W);
        W(2, 4, 3, 5, 2) = NaN; precoders = permute(W, [5 3 4 2 1]);
        bad('start(2,3,5,4,2) is', [], 'scenario', 'paper', 'networks', 2, 'aps', 3, 'ues', 5, ...
            'ap_antennas', 4, 'ue_antennas', 2, 'start', precoders);
        bad('3 values for AP 2', {fading(1, 4), fading(1, 2)}, usual{:}, 'layout', ...
            'ap ue ap_ant', 'max_antenna_power', {[1 1 1 1], [1 1 1]});
        bad('the first is UE 1 at AP 0.mat', 'the first is UE 1 at AP 0.mat', usual{:});
    """,
    "no python": """
        raises('ncjt:notFound', ['no program ' odd], H, usual{:}, 'python', odd);
        raises('ncjt:failed', 'status 1', H, usual{:}, 'python', 'false');
        raises('ncjt:failed', 'status 0', H, usual{:}, 'python', 'true');
        mkdir('a/b/c/d/e/f'); copyfile(which('ncjt_solve'), 'a/b/c/d/e/f'); addpath('a/b/c/d/e/f');
        setenv('NCJT_PYTHON', ''); setenv('PATH', pwd);
        raises('ncjt:notFound', 'NCJT_PYTHON', H, usual{:});
        symlink('relay', 'ncjt');
        assert(size(ncjt_solve(H, usual{:}).wsr), [2 1]);
        mkdir('a/b/c/d/.venv/bin'); fclose(fopen('a/b/c/d/pyproject.toml', 'w'));
        symlink('/usr/bin/false', 'a/b/c/d/.venv/bin/ncjt');  % a checkout's comes before the PATH
        raises('ncjt:failed', '.venv/bin/ncjt gave no answer', H, usual{:});
    """,
}


@pytest.mark.parametrize("case", CASES)
def test_a_call_is_right_and_silent(octave, case):
    assert octave.run(CASES[case]) == ""


def test_warnings_are_octaves_own(octave):
    script = """
        ncjt_solve(real(H), usual{:}); [message, identifier] = lastwarn();
        assert(identifier, 'ncjt:warning');
    """
    assert octave.run(script).count("warning: the channels are purely real") == 1


def test_warnings_count_from_one(octave):
    script = """
        H(:, :, :, 2, 2) = 0; ncjt_solve(H, usual{:}, 'objective', 'proportional');
        G = fading(4, 2, 3, 5, 6); G(:, 1, 2, 4, 3) = 0;
        ncjt_solve(G, usual{:}, 'layout', 'ap_ant ue ue subcarrier batch', 'objective', 'max-min');
    """
    output = octave.run(script)
    assert "the first is UE 2 of network 2." in output
    assert "the first is UE (1,2) of network (4,3)." in output


def test_every_name_that_the_library_indexes_has_its_axes():
    folders = "numerics", "network", "problem", "iteration", "scoring", "engine", "solvers"
    paths = [path for folder in folders for path in FOLDER.parent.glob(f"{folder}/*.py")]
    sources = "".join(path.read_text("utf-8") for path in paths)
    checks = "refuse_where|require_finite|real_range|real_tensor|count_tensor|checked_reals"
    names = set(re.findall(rf'(?:{checks})\(\s*"([^"]+)"', sources))
    assert "noise_power" in names and names <= INDEXED.keys()


def test_an_overflow_names_its_network_from_one():
    with pytest.raises(ncjt.InputError) as raised:
        require_no_overflow(torch.tensor([[1.0], [torch.inf]]))
    assert "network 2 overflow" in from_one(str(raised.value), ())


def test_the_axis_of_the_samples_is_named():
    channels = torch.ones(2, 3, 1, 4, 1, 5, dtype=torch.complex128)
    channels[1, 2, 0, 3, 0, 4] = torch.nan
    with pytest.raises(ncjt.InputError) as raised:
        ncjt.Problem(channels)
    place = "channels at network 2, sample 3, AP 1, UE 4, UE antenna 1, AP antenna 5 is"
    assert from_one(str(raised.value), ()).startswith(place)


def test_a_flat_vector_over_two_axes_keeps_its_reading_and_warns(octave):
    script = """
        H = fading(2, 3, 4, 5); w = [1 2 3; 4 5 6]; own = [usual, {'layout', 'ue ue ap ap_ant'}];
        s = ncjt_solve(H, own{:}, 'weights', w);
        assert(s.wsr, s.rates * (1:6).', 1e-9);
        ncjt_solve(H, own{:}, 'weights', 2 * ones(6, 1), 'max_power', 1:4, 'coherent', [1 1 2 2]);
        ncjt_solve(H, own{:}, 'layout', 'ap ap ue ap_ant', 'coherent', '1,1,1,2,2,2');
        ncjt_solve(H, own{:}, 'layout', 'subcarrier batch ue ap_ant', 'weights', (1:6).' * (1:4));
        assert(lastwarn(), '');
        t = ncjt_solve(H, own{:}, 'weights', 1:6);
        assert(t.precoders, s.precoders);
        ncjt_solve(H, own{:}, 'noise_power', w(:), 'serving', ~eye(4, 6));
        ncjt_solve(H, own{:}, 'layout', 'ap ap ue ap_ant', 'max_power_dbm', w(:), 'coherent', 1:6);
        ncjt_solve(H, own{:}, 'layout', 'batch time ue ap_ant', 'weights', (1:6).' * (1:4));
    """
    output = octave.run(script)
    warned = re.findall(r'warning: (\w+) has 6 values in a row for the axes "(.*?)"', output)
    assert sorted(warned) == [
        ("coherent", "ap ap"),
        ("max_power_dbm", "ap ap"),
        ("noise_power", "ue ue"),
        ("serving", "ue ue"),
        ("weights", "batch time"),
        ("weights", "ue ue"),
    ]
    assert "as in the channels, 2-by-3" in output


def test_a_gpu_array_is_gathered(octave):
    """Octave has neither class, so these stand in. Like MATLAB's, they claim to be numbers."""
    for name in ("gpuArray", "dlarray"):
        Path(f"{name}.m").write_text(
            f"classdef {name}\nproperties\ndata\nend\nmethods\n"
            f"function a = {name}(data)\na.data = data;\nend\n"
            "function data = gather(a)\ndata = a.data;\nend\n"
            "function yes = isfloat(a)\nyes = isfloat(a.data);\nend\n"
            "function a = full(a)\nend\nend\nend\n"
        )
    script = """
        mask = ~eye(3, 5); s = ncjt_solve(H, usual{:}, 'weights', 1:5, 'serving', mask);
        t = ncjt_solve(gpuArray(H), usual{:}, 'weights', gpuArray(1:5), ...
            'serving', gpuArray(mask), 'noise_power', gpuArray(0.3));
        assert(t.precoders, s.precoders);
        t = ncjt_solve({gpuArray(H(:, :, :, :, 1)), gpuArray(H(:, :, :, :, 2))}, usual{:}, ...
            'layout', 'batch ue_ant ap_ant ap ue', 'weights', 1:5, 'serving', mask);
        assert(t.wsr, s.wsr, 1e-9);
        raises('ncjt:inputError', 'H must be a plain array, not a dlarray', dlarray(H), usual{:});
    """
    assert octave.run(script) == ""


def test_every_flag_is_an_option(octave):
    parser = Parser(add_help=False)
    solve.add_arguments(parser)
    assert len(parser._option_string_actions) > 70
    script = "message = raises('ncjt:inputError', 'Choose from', H, 'q', 1); disp(message)"
    names = octave.run(script).partition("Choose from: ")[2].strip().split(", ")
    assert {f"--{name.replace('_', '-')}" for name in names} == set(parser._option_string_actions)


def test_strings_are_text(octave):
    """Octave has no class `string`, so one stands in for MATLAB's."""
    Path("string.m").write_text(
        "classdef string\nproperties\ntext\nend\nmethods\n"
        "function s = string(text)\ns.text = text;\nend\n"
        "function c = cellstr(s)\nc = cellstr(s.text);\nend\nend\nend\n"
    )
    script = """
        save('-v7', 'H.mat', 'H');
        s = ncjt_solve(string('H.mat'), usual{:}, string('method'), string('wmmse'));
        assert({s.method, size(s.precoders)}, {'wmmse', size(H)});
    """
    assert octave.run(script) == ""


def test_the_function_has_help_and_only_syntax_that_matlab_has(octave):
    source = (FOLDER / "ncjt_solve.m").read_text("ascii")
    code = re.sub(r"(?<![\w)}.])'(?:[^'\n]|'')*'|%.*", "", source)
    assert not re.search(r'["#!]|\bend\w+|\bunwind_protect|\bprintf|\)\(', code)
    script = """
        warning('error', 'Octave:language-extension'); nargin('ncjt_solve');
        warning('off', 'Octave:language-extension');
        text = get_help_text('ncjt_solve'); eval(text(strfind(text, 'H = (randn'):end));
        assert(log2(1 + sinr), s.rates(1, :).', 1e-9);
    """
    octave.run(script)


def test_the_tutorial_runs(octave):
    page = (HERE.parents[1] / "docs/matlab.md").read_text("utf-8")
    blocks = re.findall(r"```matlab\n(.*?)```", page.partition("## Tutorial")[2], re.DOTALL)
    checks = (
        "assert(rates, solution.rates(1, :), 1e-9); assert(mean(joint.wsr) > mean(solution.wsr))"
    )
    assert "warning" not in octave.run("".join(blocks) + checks)


@pytest.mark.slow
def test_rates_to_reach_are_a_vector(octave):
    pytest.importorskip("cvxpy")
    script = """
        s = ncjt_solve(fading(3, 4), 'layout', 'ue ap_ant', 'noise_power', 0.01, ...
            'method', 'sdr', 'min_rates', [1; 2; 0.5]);
        assert(s.rates, [1 2 0.5], 1e-3);
        own = {'layout', 'ue ap_ant batch', 'noise_power', 0.01, 'method', 'sdr'};
        h = fading(3, 4, 3); h(:, :, [1 3]) = h(:, :, [1 3]) / 1000;
        raises('ncjt:inputError', 'min_rates(1,3) is -1', h, own{:}, 'min_rates', [1 1 -1]);
        assert(any(strfind(evalc('ncjt_solve(h, own{:}, ''min_rates'', 1);'), 'network 1, 3, w')));
    """
    assert octave.run(script) == ""


def test_minimum_rates_objectives_and_stream_limits(octave):
    script = """
        own = {'layout', layout, 'noise_power', 0.3};
        s = ncjt_solve(H, own{:}, 'objective', 'energy-efficiency', 'circuit_power', [1 2 3], ...
            'min_rates', 1, 'max_streams', [1 1 2 1 1], 'receiver', 'linear');
        sent = squeeze(sum(sum(sum(sum(abs(s.precoders) .^ 2, 1), 2), 3), 4));
        assert(s.value, s.wsr ./ (6 + sent), 1e-9);
        assert(s.feasible, [true; true]); assert(all(s.rates(:) > 0.999));
        assert(all(all(squeeze(sum(s.streams, 2)) <= [1 1 2 1 1]))); assert(s.receiver, 'linear');
        assert(any(strfind(evalc('s = ncjt_solve(H, own{:}, ''min_rates'', 99);'), 'network 1,')));
        assert(s.feasible, [false; false]);
    """
    assert octave.run(script) == ""


@pytest.mark.slow
def test_the_command_itself_gives_errors_and_progress(octave):
    script = "raises('ncjt:inputError', odd, odd, usual{:});"
    assert octave.run(script, real=True) == ""
    script = """
        ncjt_solve(fading(4, 3, 2), 'layout', 'ue ap_ant ap', 'snr_db', 20, 'method', 'brnb', ...
            'time_limit', 3, 'progress', true);
    """
    assert "brnb" in octave.run(script, real=True)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0, 8], ids=["while starting", "while solving"])
def test_an_interrupt_leaves_nothing_behind(octave, seconds):
    script = """
        ncjt_solve(fading(2, 16, 4, 16, 50), usual{:}, 'max_iterations', 1e6, 'tolerance', 0);
        disp('finished')
    """
    process = octave.start(script, {"OMP_NUM_THREADS": 1}, start_new_session=True)
    while not (children := psutil.Process(process.pid).children(recursive=True)):
        assert process.poll() is None
        time.sleep(0.05)
    time.sleep(seconds + 0.5)
    assert len(list(octave.temporary.iterdir())) == 1
    children = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    try:
        process.wait(timeout=120)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert list(octave.temporary.iterdir()) == []
    assert psutil.wait_procs(children, timeout=30)[1] == []
    assert "finished" not in Path("output").read_text("utf-8")
