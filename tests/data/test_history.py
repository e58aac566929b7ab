"""`time`, `periods` and `uncertain`."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bfray import InputError
from tests.data.helpers import COUNTS, order, read

NAN = np.nan
DAYS = (
    f"day,{COUNTS}3,a,x,100,30\n1,b,y,100,5\n1,a,x,300,30\n2,a,z,50,25\n2,b,y,0,0\n10,b,y,100,15\n"
)


@pytest.mark.parametrize(
    "rising",
    [
        "9|10|100",
        "0.5|2|10.25",
        "Day 2|Day 10|day 11",
        "2025-12-31|2026-01-02|2026-02-01",
        "20251231|20260102",
        "31/12/2025|02/01/2026|01/02/2026",
        "12/31/2025|1/2/2026|2/1/2026",
        "31.12.25|02.01.26|01.02.26",
        "Dec 31, 2025|Friday, January 2, 2026|1st Feb 2026",
        "31-Dec-25|02-Jan-26|01-Feb-26",
        "31. Dezember 2025|2 janv. 2026|1 de febrero de 2026",
        "2025年12月31日|2026年1月2日",
        "Dec 2025|Jan 2026|February 2026",
        "Dec-25|Jan-26|Feb-26",
        "31/Dec/2025:23:00:00 -0700|01/Jan/2026:07:00:00 +0000",
        "2025-12|2026-01",
        "12.2025|01.2026",
        "Q4 2025|Q1 2026",
        "2025-W52|2026-W02|2026-W10",
        "2025-12-29 - 2026-01-04|2026-01-05 - 2026-01-11",
        "1/13/2026 12:05 AM|1/13/2026 9:00 AM|1/13/2026 12:00 PM|1/13/2026 1:00 PM",
        "2026-01-01T12:00:00+02:00|2026-01-01T11:00:00Z|2026-01-01T07:00:00.5-04:00",
        "2026-01-01 09:00:00|2026-01-01 10:00|2026-01-02",
        "Wed Dec 31 23:00:00 2025|Thu Jan  1 01:00:00 2026",
        "9:30|10:00|23:15",
        "2025.9|2025.10|2026.1",
        "122025|012026",
        "31122025|01012026",
        "12312025|1012026",
        "2025年12月|2026年1月",
        "6 de enero de 2026, martes|7 de enero de 2026, miércoles|1 de febrero de 2026, domingo",
        "mardi 6 janvier 2026|7 janvier 2026, mercredi|3 février 2026 mardi",
        "1 марта 2026|1 апреля 2026",
        "2 Ocak 2026|1 Nisan 2026",
        "3 feb 2026 (mar)|2 mar 2026 (lun)",
        "2026. 3. 1. 오전 9:00|2026. 3. 1. 오후 1:00",
        "13/3/2026 9:00 a. m.|13/3/2026 1:00 p. m.",
        "Sun Mar 01 2026 09:00:00 GMT+0100 (Central European Time)|Mon Mar 02 2026",
    ],
)
def test_times_as_people_write_them(rising):
    texts = rising.split("|")
    assert order("|".join(texts[::-1] * 3)) == [*range(len(texts))][::-1] * 3


@pytest.mark.parametrize(("first", "second"), [("28.02", "01.03"), ("311225", "010126")])
def test_numbers_that_may_be_dates_are_a_warning(first, second):
    notes = read(f"day,{COUNTS}{first},a,x,90,9\n{second},a,x,90,1\n", time="day")[1]
    assert f"Warning: '{first}' in 'day' is read as a number" in notes


def test_an_ambiguous_day_and_month_must_be_settled():
    with pytest.raises(InputError, match=r"row 2.*'01/02/2026'.*\"day-first\" or \"month-first\""):
        order("01/02/2026|02/01/2026")
    assert order("01/02/2026|02/01/2026", "day-first") == [1, 0]
    assert order("01/02/2026|02/01/2026", "month-first") == [0, 1]


@pytest.mark.parametrize(
    "texts",
    [
        "2026-01-01|soon",
        "2026-01-01|2026-02-30",
        "13/01/2026|01/13/2026",
        "1|2|x",
        "1 Marketing 2026|2 Marketing 2026",
        "V-2001|V-2002",
        "SET-4711|SET-4712",
        "1/1/202|1/2/2026",
        "2026-01-01 13:00 AM|2026-01-01 11:00 AM",
        "December|January",
    ],
)
def test_what_is_no_time_is_named(texts):
    with pytest.raises(InputError, match=r"row \d, column 'day'"):
        order(texts)


def test_each_time_is_a_period_and_an_arm_with_no_trials_in_it_is_absent():
    environment, notes = read(DAYS, time="day")
    assert (environment.arms, environment.means.tolist()) == (("x", "z", "y"), [0.15, 0.5, 0.1])
    assert_array_equal(
        environment.period_means.reshape(4, 3),
        [[0.1, NAN, 0.05], [NAN, 0.5, NAN], [0.3, NAN, NAN], [NAN, NAN, 0.15]],
    )
    assert "replays 'day' from 1 to 10 as 4 periods" in notes
    assert "Warning" not in notes


def test_periods_pool_their_rows_and_uncertain_keeps_the_trials():
    environment, _ = read(DAYS, time="day", periods=2, uncertain=True)
    assert_array_equal(environment.period_means, [0.1, 0.5, 0.05, 0.3, NAN, 0.15])
    assert environment.trials.tolist() == [300, 50, 100, 100, 0, 100]
    assert read(DAYS, add_up=True, uncertain=True)[0].trials.tolist() == [400, 50, 200]


def test_a_log_is_resampled_within_each_period():
    log = "t,group,arm,reward\n2,a,x,0.5\n1,a,x,1\n1,a,x,0.5\n2,b,y,0.25\n"
    environment, notes = read(log, time="t")
    assert environment.logged_rewards.tolist() == [0.5, 1, 0.5, 0.25]
    assert environment.logged_counts.tolist() == [2, 0, 1, 1]
    assert_array_equal(environment.period_means, [0.75, NAN, 0.5, 0.25])
    assert "Warning: an arm's mean in a period typically rests on 1 rows" in notes


def test_a_period_cannot_pay_more_than_its_trials_or_be_empty():
    environment, notes = read(f"day,{COUNTS}1,a,x,90,9\n2,a,x,0,1\n3,a,x,1,2\n", time="day")
    assert environment.period_means.tolist() == [0.1, 1]
    assert "2 times an arm has more successes than trials" in notes
    assert "left out 1 periods" in notes


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (DAYS, {"periods": 2}, "periods needs a column of times"),
        (DAYS, {"time": "day", "periods": 5}, "periods: 'day' has only 4 distinct times"),
        (DAYS, {"time": "dya"}, "Did you mean 'day'"),
        (DAYS + "3,a,x,1,1\n", {"time": "day"}, "row 8.*twice for one time.*add_up"),
        ("group,arm,mean\na,x,1\n", {"uncertain": True}, "Give trials and successes, or a log"),
        (
            f"day,{COUNTS}" + "".join(f"{n},a,x{n},1,1\n" for n in range(3200)),
            {"time": "day"},
            "past the limit of 10,000,000 in all. Set periods",
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_history_that_cannot_be_replayed_is_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
