from dataclasses import replace

import numpy as np
import pytest
from support.dense import assert_matches, dense_fit, reader_of
from support.surveys import make_survey, part_of, write_pairs

from hpcmap import InputError, make_maps

N = 48 * 60


@pytest.mark.parametrize("cuts", [(), (1, 70, 1440, 1441), (333, 2000)])
def test_splits_follow_time_however_the_files_are_cut(tmp_path, cuts):
    pairs = make_survey(1, depth=60).pairs
    pairs[0] = replace(pairs[0], flags=np.arange(N) % 11 == 0)
    tod = write_pairs(tmp_path / "tod", pairs, cuts, rate_hz=10 / 3, start_s=1.7e9 + 0.1)
    result = make_maps(
        tod,
        2,
        split="halves,odd-even,pairs",
        split_length=21,
        dtype="float64",
        out=tmp_path / "out",
    )
    late, odd = np.arange(N) >= N // 2, np.arange(N) // 70 % 2 == 1
    sides = {
        "halves": [[part_of(pair, side) for pair in pairs] for side in (~late, late)],
        "odd-even": [[part_of(pair, side) for pair in pairs] for side in (~odd, odd)],
        "pairs": [pairs[::2], pairs[1::2]],
    }
    for split, both in sides.items():
        readers = [reader_of(tmp_path / "out/splits" / f"{split}-{side}") for side in (1, 2)]
        for read, side in zip(readers, both, strict=True):
            assert_matches(read, dense_fit(side, 2))
        np.testing.assert_array_equal(
            readers[0]("hits") + readers[1]("hits"), result.gather("hits")
        )
    second = make_maps(tod, 2, split="odd-even", split_length=21)
    second.write(tmp_path / "again")
    assert_matches(
        lambda name: second.gather(name, split="odd-even-2"), dense_fit(sides["odd-even"][1], 2)
    )
    assert (tmp_path / "again/splits/odd-even-2/summary.json").exists()


def test_halves_divide_the_whole_span_and_not_each_pair():
    first, second, _ = make_survey(2).pairs
    result = make_maps([first, replace(second, start_time_s=len(first.psi))], 2, split="halves")
    assert_matches(lambda name: result.gather(name, split="halves-1"), dense_fit([first], 2))


def test_a_side_without_samples_is_a_warning():
    with pytest.warns(UserWarning, match="split odd-even-2 has no samples"):
        result = make_maps(make_survey(3).pairs, 2, split="odd-even", split_length=1e6)
    assert not result.gather("hits", split="odd-even-2").any()


def test_one_pair_cannot_be_split_by_pairs():
    with pytest.raises(InputError, match="needs two pairs"):
        make_maps(make_survey(4).pairs[0], 2, split="pairs")
