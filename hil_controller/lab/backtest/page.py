"""A backtest in words: the report, and its first lines for the terminal."""

import datetime as dt

import numpy as np

from hil_controller.control.law import Floats
from hil_controller.files.stamps import DAY_S
from hil_controller.home.cover import in_words
from hil_controller.lab.backtest.case import PUBLISHED_AT
from hil_controller.lab.backtest.exposure import Exposure
from hil_controller.lab.backtest.results import Costs, Results
from hil_controller.lab.report import COLOURS, Report

_SAME = 0.005  # of money: it would be shown as 0.00
_SHOWN_KWH = 0.05
_MOST_POINTS = 2016  # a week of five minutes


def verdict(results: Results, currency: str) -> list[str]:
    total, days = results.total, results.case.days
    gain = total.own_mode - total.ours_in_all
    against = "about the same as"
    if abs(gain) >= _SAME:
        against = f"{_money(abs(gain), currency)} {'less' if gain > 0 else 'more'} than"
    span = "one day" if round(days, 1) == 1 else f"{round(days, 1):g} days"
    lines = [
        f"Over {span}, this controller would have cost {against} the inverter's own mode.",
        f"That counts an estimated {_money(total.mask_and_lag, currency)} for its mask and lag, and nothing "
        "for own mode's lag.",
    ]
    if results.privacy_weight:
        lines.append(
            f"Privacy at weight {results.privacy_weight:g} accounts for "
            f"{_money(total.privacy, currency)} of its cost, "
            f"or {_money(total.privacy / days, currency)} a day. "
            f"At weight 0 it would have cost {_money(total.ours_in_all - total.privacy, currency)} in all."
        )
    ours_kwh, own_kwh = map(results.case.beyond_limits_kwh, (results.ours, results.own_mode))
    for name, ours, own in zip(("import", "export"), ours_kwh, own_kwh, strict=True):
        if max(ours, own) >= _SHOWN_KWH:
            lines.append(
                f"It spends money to keep the {name} limit. {ours:,.1f} kWh would have passed that limit, "
                f"against {own:,.1f} kWh in own mode."
            )
    return lines


def _attack_in_words(exposure: Exposure) -> str:
    if not exposure.revealed:
        return f"No attack was run: {exposure.why_no_attack}."
    bare, own, ours = (f"{max(100 * each.strongest, 0):.0f} %" for each in exposure.revealed.values())
    return (
        f"From readings every {exposure.attack_step_s / 60:g} minutes, our strongest attack works out "
        f"{ours} of the household's use, against {own} in own mode and {bare} with no battery."
    ) + " From so few days, those are rough." * exposure.is_rough


def summary(results: Results, exposure: Exposure, currency: str) -> list[str]:
    totals, dailies = _compared(results.total), _compared(results.daily)
    rows = [f"{name:<18}{totals[name]:z12,.2f}{dailies[name]:z10.3f}" for name in totals]
    return [
        f"{currency:<18}{'in all':>12}{'a day':>10}",
        *rows,
        "",
        *verdict(results, currency),
        "",
        in_words(exposure.tally, exposure.interval_s)[0],
        _attack_in_words(exposure),
    ]


def report(
    results: Results, exposure: Exposure, currency: str, notes: list[str], is_synthetic: bool
) -> Report:
    case, premises, total = results.case, results.case.premises, results.total
    first, last = (results.local(at_s).date() for at_s in (case.run.start_wall_s, case.run.edges_s[-1] - 1))
    page = Report(
        "What this controller would have done",
        f"{case.run.label}, {first} to {last}; a battery of {premises.capacity_kwh:g} kWh and "
        f"{premises.max_power_kw:g} kW; privacy weight {results.privacy_weight:g}",
    )
    if is_synthetic:
        page.notice(
            "This home and its weather are synthetic. Give --data for your own meter's export.", "warn"
        )
    page.figures({name: _money(cost, currency) for name, cost in _compared(total).items()})
    for line in verdict(results, currency):
        page.text(line)
    page.bullets(f"{note[0].upper()}{note[1:]}." for note in notes)

    page.heading("By month")
    rows = [(month.name, month.days, month.costs) for month in results.months()]
    page.table(
        ["Month", "Days", *_compared(total), "of which mask and lag", "of which privacy"],
        [
            [
                name,
                round(days),
                *(
                    f"{cost:z,.2f}"
                    for cost in (*_compared(costs).values(), costs.mask_and_lag, costs.privacy)
                ),
            ]
            for name, days, costs in [*rows, ("All", case.days, total)]
        ],
        f"Cost{f' in {currency}' if currency else ''}. "
        "The last two columns are parts of this controller's, and overlap.",
    )
    page.heading("Privacy")
    first_line, *other_lines = in_words(exposure.tally, exposure.interval_s)
    page.text(first_line)
    page.bullets(other_lines)
    page.text(_attack_in_words(exposure))
    _plot_week(page, results)

    page.heading("How to read this")
    page.bullets(
        [
            "Cost is imports less exports at their prices, plus battery wear at "
            f"{premises.wear_cost_per_kwh:g} a kWh discharged. Standing charges are left out, and a "
            "negative cost is income. The change in "
            f"stored energy counts at {case.stored_price:.3g} a kWh.",
            "Own mode is what a hybrid inverter does by itself: it holds the meter at zero while it can.",
            "Foresight knows all of the future. No controller can; it shows how much there is to gain.",
            "This controller ran the daemon's own planner, which saw only the past, and each day's prices "
            f"from {PUBLISHED_AT:%H:%M} on the day before.",
            "Mask and lag is an estimate of what is bought and sold within seconds around a meter at zero. "
            "Own mode is charged nothing for its own lag, which flatters it a little.",
            "The attack knows the time and the sunshine, and has learnt from half of this home's true use. "
            "Its share is of what those alone do not tell. It gives no guarantee against a better one.",
            "The battery is a model with a constant efficiency. Exports beyond a limit earn nothing.",
        ]
    )
    return page


def _compared(costs: Costs) -> dict[str, float]:
    return {
        "No battery": costs.no_battery,
        "Own mode": costs.own_mode,
        "This controller": costs.ours_in_all,
        "Foresight": costs.foresight,
    }


def _money(amount: float, currency: str) -> str:
    return f"{amount:z,.2f} {currency}".rstrip()


def _typical_week(results: Results) -> slice:
    """Of the weeks with the fewest gaps, the one whose cost in own mode is the median."""
    case = results.case
    length = min(round(7 * DAY_S / case.run.step_s), len(case.is_known))
    weeks = [slice(first, first + length) for first in range(0, len(case.is_known) - length + 1, length)]
    most_known = max(case.is_known[week].sum() for week in weeks)
    own_mode = case.costs(results.own_mode)
    whole = sorted(
        (week for week in weeks if case.is_known[week].sum() >= 0.95 * most_known),
        key=lambda week: own_mode[week].sum(),
    )
    return whole[len(whole) // 2]


def _plot_week(page: Report, results: Results) -> None:
    case, week = results.case, _typical_week(results)
    group = -(-(week.stop - week.start) // _MOST_POINTS)

    def shown(values: Floats) -> Floats:
        part = values[week]
        return np.asarray(part[: len(part) // group * group].reshape(-1, group).mean(axis=1))

    times_s, load_kw = shown(case.run.edges_s), case.run.load_kw
    first = results.local(times_s[0])
    days = [
        dt.datetime.combine(first.date() + dt.timedelta(days=day), dt.time(), case.planner.zone)
        for day in range(8)
    ]
    page.heading("A typical week")
    choice = ": the week whose cost in own mode is the median" * (case.days >= 14)
    with page.plot(f"From {first:%A %d %B %Y}{choice}.", rows=4) as grid:
        own, ours, charge, price = grid
        ours.sharey(own)
        for axes, trace, name, colour in (
            (own, results.own_mode, "own mode", COLOURS[1]),
            (ours, results.ours, "this controller", COLOURS[0]),
        ):
            axes.fill_between(
                times_s, shown(load_kw), color="#c9cfd6", linewidth=0, label="household, net of solar"
            )
            axes.plot(times_s, shown(load_kw + trace.battery_kw), color=colour, label="meter")
            axes.set(title=f"The meter under {name}", ylabel="kW")
            charge.plot(
                times_s, shown(100 * trace.energy_kwh / case.premises.capacity_kwh), color=colour, label=name
            )
        charge.set(title="State of charge", ylabel="%", ylim=(0, 102))
        for prices, name, colour in zip(case.prices, ("import", "export"), COLOURS[2:], strict=False):
            price.plot(times_s, shown(prices), color=colour, label=name)
        price.set(title="Prices", ylabel="per kWh")
        for axes in grid:
            axes.set_xticks([day.timestamp() for day in days], [f"{day:%a %d}" for day in days])
            axes.set_xlim(times_s[0], times_s[-1] + case.run.step_s)
