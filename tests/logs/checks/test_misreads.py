"""Cells and rows that could be read as something they are not."""

import io
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions, open_log, read_log, read_query
from mixedac_pl.logs.formats import delimited


@pytest.fixture
def rows(make_frame):
    return make_frame(episodes=20, steps=5)[["episode", "state_x", "action", "reward"]].round(2)


def with_row(frame, row, at=None):
    at = len(frame) if at is None else at
    return pd.concat([frame[:at].astype(object), pd.DataFrame([dict(row)]).astype(object), frame[at:].astype(object)])


TOTALS = {
    "labelled": lambda f: with_row(f, {**f.sum().round(2), "episode": "Total"}),
    "in another language": lambda f: with_row(f, {**f.sum().round(2), "episode": "Cyfanswm"}),
    "among names": lambda f: with_row(f.assign(episode="p" + f.episode.astype(str)), {**f.sum(), "episode": "Kokku"}),
    "unlabelled": lambda f: with_row(f, f.sum()),
    "without ids": lambda f: with_row(f, f.sum()).drop(columns="episode"),
    "means": lambda f: with_row(f, {**f.mean().round(3), "episode": "Keskmine"}),
    "unlabelled means": lambda f: with_row(f, f.mean()).drop(columns="episode"),
    "of the reward alone": lambda f: with_row(f, {"reward": f.reward.sum()}),
    "on top": lambda f: with_row(f, f.sum(), 0),
    "sorted into the middle": lambda f: with_row(
        f.assign(reward=f.reward + 5), f.assign(reward=f.reward + 5).sum(), 50
    ),
    "in a block": lambda f: with_row(with_row(with_row(f, f.count()), f.sum()), f.std()),
    "of other rows": lambda f: with_row(f, {**f[:30].sum(), "episode": "Summe"}),
    "for each episode": lambda f: pd.concat(
        with_row(own, {**own.sum(), "episode": f"{name} kokku"}) for name, own in f.groupby("episode")
    ),
}


@pytest.mark.parametrize("kind", TOTALS)
def test_a_row_of_totals_is_refused_as_such(kind, rows, save, refusal):
    assert "Totals and means are no decisions" in refusal(save(TOTALS[kind](rows)), gamma=0)


def test_totals_are_found_at_the_end_of_a_stream(rows, save, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 300)
    with pytest.raises(InputError, match="line 102: this row holds the total"):
        open_log(save(TOTALS["in another language"](rows)), stream=True)


def test_decisions_that_happen_to_equal_a_total_or_a_mean_are_kept(rows):
    rare = rows.assign(state_x=0, reward=rows.index.isin([7, 99]) * 1)
    imputed = rows.assign(**{name: rows[name].mask(rows.index % 3 == 0) for name in ("state_x", "reward")})
    named = rows.assign(episode=rows.episode.astype(str).replace("19", "Total"))
    for frame in (rare, imputed.fillna(imputed.mean()), named, rows.assign(state_x=1, reward=1)):
        assert read_log(frame, gamma=0).episodes.steps == 100


@pytest.mark.parametrize("column", ["reward", "state_x", "action"])
@pytest.mark.parametrize("word", ["no", "T", "true"])
def test_a_stray_yes_or_no_is_not_a_number(column, word, rows, save, refusal):
    rows = rows.astype(object)
    rows.loc[5, column] = word
    assert f"line 7: {column} is '{word}'" in refusal(save(rows))


def test_words_and_numbers_do_not_mix_across_batches_but_may_be_levels(rows, save, monkeypatch):
    levels = read_log(save(rows.assign(state_x=["no", 1, 2, 3] * 25)))
    assert levels.encoder.columns[0].categories == ("1", "2", "3", "no")
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 200)
    with pytest.raises(InputError, match=r"line 32: reward is 2\.5\. The rest of the column holds yes and no"):
        open_log(save(rows.assign(reward=["no"] * 30 + [2.5] * 70)), stream=True)


def test_labels_that_only_look_like_equal_numbers_stay_apart(rows, save, refusal):
    path = save(rows.assign(action=["2.1", "2.10"] * 50, state_x=["1.1", "1.10"] * 50, target_action="2.10"))
    log = read_log(path, LogOptions(categorical="state_x"))
    assert log.episodes.action_labels == ("2.1", "2.10")
    assert torch.equal(log.episodes.target_logprob.exp(), log.episodes.state[:, 1])
    assert read_query({"state_x": ["1.10"]}, log.encoder).states.tolist() == [[0, 1]]
    assert "--categorical state_x" in refusal(path)
    assert read_log(save(rows.assign(action=["0.50", "1.0", "1", "0.50"] * 25))).episodes.action_labels == ("0.5", "1")


def test_decimal_columns_are_their_numbers(rows, tmp_path, save, same):
    kind = pa.decimal128(38, 18)
    table = pa.table({name: pa.array([Decimal(str(cell)) for cell in rows[name]], kind) for name in rows})
    pq.write_table(table, tmp_path / "log.parquet")
    for source in (tmp_path / "log.parquet", table.to_pandas(), save(table.to_pandas())):
        same(read_log(source), read_log(rows))


@pytest.mark.parametrize("word", ["NA", "n/a", "None", "null", "-", "?", "\\N", "NaT", "(blank)", "#REF!"])
def test_no_word_for_nothing_is_an_id(word, rows, save, refusal):
    assert "line 7: episode is" in refusal(
        save(rows.assign(episode=rows.episode.astype(object).mask(rows.index == 5, word)))
    )


def test_hive_shards_need_no_suffix_and_its_missing_partition_is_no_id(rows, tmp_path, same, refusal):
    for episode, own in rows.groupby("episode"):
        (folder := tmp_path / f"episode={episode}").mkdir()
        own.drop(columns="episode").to_parquet(folder / ("000000_0" if episode else "part.parquet"))
    own.to_parquet(folder / "000000_0.bak")
    same(log := read_log(tmp_path), read_log(rows))
    assert "left out: 000000_0.bak" in log.summary[2]
    folder.rename(tmp_path / "episode=__HIVE_DEFAULT_PARTITION__")
    assert "episode is empty" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("result", "postponed", "refused"),
    [
        ("><f>1</f><v/>", False, True),
        ("><f>1</f><v>0</v>", True, True),
        ("><f>1</f><v>0</v>", False, False),
        (' t="str"><f>1</f><v></v>', False, False),
    ],
)
def test_a_formula_without_a_result_is_refused_where_it_is_used(result, postponed, refused, rows, tmp_path, refusal):
    book, saved, path = openpyxl.Workbook(), io.BytesIO(), tmp_path / "log.xlsx"
    for row in [[*rows, "terminal"], *([*row, "=1"] for row in rows.to_numpy().tolist())]:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = postponed
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            content = source.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
            copy.writestr(name, content.replace("><f>1</f><v/>", result))
    if refused:
        assert "row 2: terminal is a formula that was never calculated" in refusal(path)
    assert read_log(path, LogOptions(ignore="terminal" if refused else ())).episodes.steps == 100


@pytest.mark.parametrize("words", ["x" * 50, "action,reward|state;", "a line\n"])
def test_a_long_note_is_passed_over(words, rows, save, same):
    notes = [None, words * 25_000, *[None] * 98]
    same(read_log(save(rows.assign(note=notes))), read_log(rows))
