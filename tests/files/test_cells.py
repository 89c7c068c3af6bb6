"""Numbers and times in a table's cells."""

from pathlib import Path

from amco_ray.files.cells import read_times
from amco_ray.files.tables import Table


def test_dates_that_read_the_same_day_first_and_month_first_are_not_ambiguous():
    table = Table(Path("t.csv"), {"time": ["01/01/2024 09:00", "02/02/2024 09:00"]}, lines=[2, 3])
    first_s, second_s = read_times(table, "time")
    assert second_s - first_s == 32 * 24 * 3600
