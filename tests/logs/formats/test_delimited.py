import gzip

import pandas as pd
import pytest

from mixedac_pl.logs import LogOptions, read_log
from mixedac_pl.logs.formats import delimited, textfile
from mixedac_pl.logs.formats.textfile import TextFile


def text(frame, **how):
    return frame.to_csv(**{"index": False} | how)


def spelled(frame, **columns):
    return text(frame.assign(**{name: frame[name].map(spell) for name, spell in columns.items()}))


SAVED = {
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda f: text(f).encode("utf-16-be"),
    "windows-1252": lambda f: text(f.assign(note="café")).encode("cp1252"),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "old line ends": lambda f: text(f, lineterminator="\r"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "declared delimiter": lambda f: "sep=|\n" + text(f, sep="|"),
    "spaces between fields": lambda f: text(f, sep=" "),
    "title": lambda f: "Trial 7, reward and action by episode,,\n\nExported today\n" + text(f),
    "blank rows": lambda f: text(f).replace("\n", "\n\n  \n,,,,,,,,\n"),
    "comments": lambda f: "# " + text(f) + "# the end\n",
    "index column": lambda f: text(f, index=True),
    "row names without a header": lambda f: text(f, index=True, index_label=False),
    "delimiter after each row": lambda f: text(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "stray spaces": lambda f: text(f).replace(",", " , "),
    "letter case": lambda f: text(f.rename(columns=lambda name: name.replace("_", " ").title())),
    "line breaks in a note": lambda f: text(f.assign(note='a "b"\nc')),
    "yes and no": lambda f: spelled(f, terminal={0: "No", 1: "YES"}),
    "true and blank": lambda f: spelled(f, terminal={0: "", 1: "TRUE"}),
    "percentages": lambda f: spelled(f, behavior_prob="{:.0%}".format, target_prob="{:.1%}".format),
    "thousands": lambda f: spelled(f, state_y="{:,}".format),
    "typeset minus": lambda f: text(f).replace(",-", ",\u2212"),
    "full-width digits": lambda f: spelled(f, reward=lambda value: str(value).replace("1", "\uff11")),
    "an inch mark": lambda f: text(f.assign(note="x")).replace("x\n", 'a 5" disk\n', 1),
    "a Markdown fence": lambda f: f"```csv\n{text(f)}```\n",
    "ids typed in two ways": lambda f: spelled(f, episode="Zoë {}".format).replace("ë ", "e\u0308\u00a0", 1),
    "whole numbers as floats": lambda f: text(f.astype(float)),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_result(way, frame, save, same):
    same(read_log(save(SAVED[way](frame))), read_log(frame))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y/%m/%d",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y",
        "%d-%b-%Y",
        "%B %d, %Y",
        "%Y年%m月%d日",
        "%Y%m%d",
        "%s",
    ],
)
def test_dates_order_the_rows_and_leave_no_gaps(spelling, frame, save, same):
    dates = pd.Timestamp("2023-12-20 15:00") + pd.to_timedelta(frame.step * 15, "D")
    written = dates.astype("datetime64[s]").astype(int) if spelling == "%s" else dates.dt.strftime(spelling)
    same(read_log(save(frame.assign(step=written)[::-1])), read_log(frame))


def test_a_date_with_two_readings_is_refused_only_if_they_order_rows_differently(frame, save, same, refusal):
    doubtful = save(
        frame.assign(step=frame.step.map({0: "11/01/2024", 1: "12/01/2024", 2: "01/02/2024", 3: "2/2/2024"}))
    )
    assert "--date-order" in refusal(doubtful)
    same(read_log(doubtful, LogOptions(date_order="dmy")), read_log(frame))
    same(read_log(save(frame.assign(step=[f"0{t + 1}/01/2024" for t in frame.step]))), read_log(frame))


def test_dates_in_two_orders_are_refused(frame, save, refusal):
    steps = frame.step.map({0: "13/01/2024", 1: "14/01/2024", 2: "15/01/2024", 3: "01/16/2024"})
    assert "line 5: step is '01/16/2024'" in refusal(save(frame.assign(step=steps)))


def test_a_mark_that_nothing_explains_is_refused(frame, save, refusal):
    path = save(text(frame[["episode", "action"]].assign(state=1, reward="1,234"), sep=";"))
    assert "line 2: reward is '1,234'. Its mark may stand for decimals or for thousands" in refusal(path)
    assert [read_log(path, LogOptions(decimal=mark)).episodes.reward[0] for mark in ".,"] == [1234, 1.234]


def test_a_code_page_can_be_named(frame, save):
    path = save(text(frame.assign(state_city="Łódź")).encode("cp1250"))
    assert "Windows-1252" in read_log(path).summary[2]
    assert read_log(path, LogOptions(encoding="cp1250")).encoder.columns[0].categories == ("Łódź",)
    marked = save(text(frame.assign(state_city="Łódź")).encode("utf-8-sig"))
    assert read_log(marked, LogOptions(encoding="cp1250")).encoder.columns[0].categories == ("Łódź",)


def test_a_stray_byte_does_not_turn_utf_8_into_a_code_page(frame, save, refusal):
    content = text(frame.assign(state_city="Zürich")).encode().replace(b"rich", b"\xe9", 1)
    assert "only in part UTF-8" in refusal(save(content))


def test_a_code_page_that_shows_only_late_is_refused_by_its_line(frame, save, refusal, monkeypatch):
    monkeypatch.setattr(textfile, "_SAMPLE_BYTES", 500)
    path = save(text(frame.assign(state_city=["Bern"] * 31 + ["Zürich"])).encode("cp1252"))
    assert "line 33: this is not utf-8 text. Name its encoding with --encoding" in refusal(path)


def test_lines_are_counted_past_titles_blank_lines_and_quoted_breaks(frame, save, refusal):
    frame = frame.assign(note="a\nb", reward=frame.reward.mask(frame.index == 2))
    assert "log.csv, line 9: reward is empty" in refusal(save("Title\n\n" + text(frame).replace("note\n", "note\n\n")))


def test_blocks_end_outside_quotes(frame, save, same, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 150)
    same(read_log(save(frame.assign(note="a\n" * 20))), read_log(frame))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: content.split(b"\n")[0], "no rows"),
        (lambda content: content[:-30], "line 33: the row has"),
        (lambda content: content[:-6], "line 33: target_prob is empty"),
        (lambda content: content[:-6] + b'"0.3', "never closed"),
        (lambda content: content.replace(b",0.625\n", b',"0.625\n', 1), "never closed"),
        (lambda content: content + b"1,2,3,4,5,6,7,8,9,10\n", "line 34: the row has 10 fields"),
        (lambda content: gzip.compress(content)[:-20], "cut off"),
        (lambda content: content + bytes(50), "line 34"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, frame, save, refusal):
    assert message in refusal(save(damage(text(frame).encode())))


@pytest.mark.parametrize("rows", [3, 3000])
def test_plain_text_is_taken_for_utf_8_in_which_an_accent_may_yet_come(rows, tmp_path):
    (tmp_path / "log.csv").write_text("episode,state,action,reward,terminal\n" + "1,0,1,0.0,0\n" * rows)
    file = TextFile(tmp_path / "log.csv", None)
    assert (file.encoding, file.notes) == ("utf-8", ())
