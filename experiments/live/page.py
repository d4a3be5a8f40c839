"""The page that Solara serves. Import it through server.py, which first takes Solara offline."""

from dataclasses import replace
from functools import partial

import pandas as pd

from gateclosure.common.display import render
from gateclosure.common.errors import import_extra
from gateclosure.experiments.live import day as live

solara = import_extra("solara", "view")
viz = import_extra("mesa.visualization", "view")

# Solara imports a page by name, so the server leaves here what each visit is copied from.
served: list[live.Visit] = []
# In place of Solara's own layout, whose sidebar would keep the buttons of a day that is over.
Layout = solara.Div

# Two rows of figures fit the window's height. Of Mesa's cards only the buttons are shown, since
# the pace does the work of its sliders.
_STYLE = """
.status, .health, .runs { padding: 0 16px }
.status, .bad, caption, .pay tbody tr:first-child { font-weight: 600 }
.bad { color: #c62828 }
.figures { display: grid; grid: repeat(2, clamp(230px, 50vh - 80px, 25vw - 100px)) / 50% 50% }
.figures img { width: 100%; height: 100%; object-fit: contain }
.pay { overflow: auto; margin: 4px 16px; font-size: 13px }
.pay table { width: 100%; table-layout: fixed; border-spacing: 4px 1px; text-align: right }
.pay th { width: 76px; overflow-wrap: anywhere; line-height: 1.2 }
.pay thead { position: sticky; top: 0; background: white; color: black }
.runs caption { text-align: left }
.runs th, .runs td { padding: .1rem .7rem; text-align: left; border-top: 1px solid #ddd }
.runs .number { text-align: right }
.v-input__slider, .v-input--checkbox, .v-card:not(.settings) + .v-card { display: none }
"""


@solara.component  # type: ignore[misc,untyped-decorator,unused-ignore]
def Board(day: live.LiveDay) -> None:  # noqa: N802
    """Everything that a step changes."""
    viz.utils.update_counter.get()
    solara.Text(day.status(), classes=["status"])
    if day.error:
        solara.Error(day.error, dense=True)
    if day.closed:
        solara.Text(day.health(), classes=["health", "bad" * bool(day.shed_mwh or day.violations)])
        with solara.Div(classes=["figures"]):
            for draw in (live.forecasts_figure, live.prices_figure, live.commitment_figure):
                solara.Image(draw(day)._repr_png_(), classes=[draw.__name__])
            waiting = "Pay is settled after the day's last gate."
            pay = live.pay_chart(day) if day.market.days_settled else waiting
            solara.HTML(unsafe_innerHTML=pay, classes=["pay"])
    runs = render("days_played.html", days=pd.DataFrame(day.visit.finished))
    solara.HTML(unsafe_innerHTML=runs, classes=["runs"])


@solara.component  # type: ignore[misc,untyped-decorator,unused-ignore]
def Play(visit: live.Visit, choices: dict[str, str], settings: object) -> None:  # noqa: N802
    """A day under one set of choices, with a sidebar for the settings and Mesa's buttons."""
    day = solara.use_reactive(solara.use_memo(lambda: live.LiveDay(visit, **choices), []))
    name = f"Case {visit.case.name}, design {visit.design.name}"
    controls = viz.SolaraViz(day, model_params={"visit": visit, **choices}, name=name)
    board = solara.Div([Board(day.value), controls, solara.Title(name), solara.Style(_STYLE)])
    solara.AppLayout([settings, board])


@solara.component  # type: ignore[misc,untyped-decorator,unused-ignore]
def Page() -> None:  # noqa: N802
    visit = solara.use_memo(lambda: replace(served[-1], finished=[]), [])
    producer = solara.use_reactive(visit.forecasters[0])
    corrects, others = solara.use_reactive(live.ALWAYS), solara.use_reactive(live.ALWAYS)
    with solara.Card(classes=["settings"]) as settings:
        set_pace = partial(setattr, visit, "pace")
        solara.Select("A step goes on to the next", list(live.PACES), visit.pace, set_pace)
        solara.Select("Producer or load to follow", visit.forecasters, producer)
        solara.Select("It corrects its forecast", list(visit.timings), corrects)
        solara.Select("The other renewables correct", list(visit.timings), others)
        solara.Text("Changing one of the last three starts the day again.")
    choices = {"producer": producer.value, "corrects": corrects.value, "others": others.value}
    # A new key makes a new day with new controls, so a changed setting needs no Reset.
    Play(visit, choices, settings).key(repr(choices))
