"""A file gives the model that its table gives, whatever its format."""

from support.study_files import DATA, SMALL, assert_gives


def test_a_marker_is_found_however_its_number_is_stored(fit):
    ids = SMALL.assign(subj=(SMALL.index // 12).where(SMALL.index > 2, -99) * 1.0).to_csv()
    single = SMALL.assign(t=SMALL.t.where(SMALL.index > 2, -99.9).astype("f4")).to_parquet()
    assert [fit(data, "--missing=-99", "--missing=-99.9")[0]["n_obs"] for data in (ids, single)] == [237, 237]


def test_dots_constants_and_booleans_mean_the_same_in_a_file(fit):
    table = DATA[["y", "x", "subj", "t", "flag", "item"]].set_axis(DATA.index * 7 % 241)
    formula = "y ~ . - subj - item - flag + C(flag) + I(sin(pi * t / 5)) + poly(log(t + 1), 2, raw = T) + (1 | subj)"
    for content in (table.to_csv(), table.to_parquet()):
        assert_gives(fit(content, formula=formula), table, formula)
