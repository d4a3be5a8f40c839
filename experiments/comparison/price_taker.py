"""What a policy would have filed on a day that was cleared without it."""

import datetime as dt
from dataclasses import replace

from gateclosure.cases.case import parse_date
from gateclosure.cases.profile import Floats
from gateclosure.common.errors import InputError
from gateclosure.experiments.runs.play import Withheld
from gateclosure.experiments.runs.run import Run
from gateclosure.iso.operation.offers import Submissions
from gateclosure.settlement.day import Filing, on_file_mw


def filings_mw(run: Run) -> dict[str, Floats]:
    """By gate and period, the filings of each plant that has other policies on the last day."""
    assert run.last_day is not None and run.start is not None
    policies = run.last_day.policies
    date = parse_date(run.start) + dt.timedelta(run.days - 1)
    model = replace(run, policies=policies, start=date, days=1, last_day=None).model()
    withheld = Withheld("prices", "pay")
    model.iso._results = model.iso._results.withholding(withheld)
    day, forecasts, filings = model.calendar.days[-1], model.iso.operator.forecasts, []
    try:
        for gate in (x for x in model.calendar.gates_of(day) if not x.stage.real_time):
            forecasts.take(gate, Submissions(model.take_submissions(gate).forecasts_mw))
            mw = forecasts.filed_mw(gate)
            filings.append(Filing(gate.stage.name, gate.minute, gate.binding, gate.window, mw))
    finally:
        if withheld.was_read:
            raise InputError('a price taker\'s policy cannot read prices or pay; use "simulate"')
    filed_mw = on_file_mw(model.calendar.day_window(day), filings)
    rows = enumerate(model.case.renewables)
    return {unit.name: filed_mw[:, row] for row, unit in rows if unit.name in policies}
