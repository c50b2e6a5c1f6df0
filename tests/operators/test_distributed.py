import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchqmm as tq

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def two_ranks(program, folder):
    command = [sys.executable, Path(__file__).with_name("ranks.py"), program]
    options = {
        "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        "stderr": subprocess.PIPE,
        "text": True,
    }
    ranks = [subprocess.Popen([*command, str(rank), folder], **options) for rank in range(2)]
    try:
        return [(rank.communicate(timeout=200)[1], rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def test_two_ranks_give_the_one_process_result(tmp_path):
    errors, codes = zip(*two_ranks("agree", tmp_path), strict=True)
    assert codes == (0, 0), "".join(errors)


def test_a_lost_rank_leaves_a_clear_error_and_a_usable_checkpoint(tmp_path):
    (errors, code), _ = two_ranks("crash", tmp_path)
    assert code != 0 and "rank 0 lost contact with another rank" in errors
    for errors, code in two_ranks("resume", tmp_path):
        assert code == 0, errors


def test_a_missing_process_group_is_explained():
    with pytest.raises(RuntimeError, match="torchrun"):
        tq.distributed.my_views()
