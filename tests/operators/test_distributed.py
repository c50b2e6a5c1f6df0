import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchqmm as tq

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def two_ranks(folder, *programs):
    command = [sys.executable, Path(__file__).with_name("ranks.py"), *programs]
    options = {
        "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        "stderr": subprocess.PIPE,
        "text": True,
    }
    ranks = [subprocess.Popen([*command, str(rank), folder], **options) for rank in range(2)]
    try:
        return [(rank.communicate(timeout=400)[1], rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def test_two_ranks_give_the_one_process_result_and_survive_the_loss_of_one(tmp_path):
    (errors, code), (others, _) = two_ranks(tmp_path, "agree", "crash")
    assert "agree passed" in errors and "agree passed" in others, errors + others
    assert code != 0 and "rank 0 lost contact with another rank" in errors
    for errors, code in two_ranks(tmp_path, "resume"):
        assert code == 0, errors


@pytest.mark.slow
def test_two_ranks_reach_the_one_process_minimum(tmp_path):
    for errors, code in two_ranks(tmp_path, "converge"):
        assert code == 0, errors


def test_a_missing_process_group_is_explained():
    with pytest.raises(RuntimeError, match="torchrun"):
        tq.distributed.my_views()
