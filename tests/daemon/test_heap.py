import numba
import psutil

from tailwatch import heap


def compiler_code_resident():
    maps = psutil.Process().memory_maps(grouped=False)
    return sum(m.rss for m in maps if "libllvmlite" in m.path and "x" in m.perms)


def test_the_compiler_is_let_go_and_still_works():
    double = numba.njit(lambda x: 2 * x)
    assert double(2) == 4
    before = compiler_code_resident()
    heap.give_back()
    assert compiler_code_resident() < before / 10
    assert (double(3), double(0.25)) == (6, 0.5)
