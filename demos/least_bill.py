"""Charge a store for the least bill over a repeating day, against the best timers."""

import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, save

from melt_adjoint import run

HOUR = 3600
COMMON = {"accuracy": None, "output": {"fields": False, "report": False}}
COMMON |= {"mesh.cells": [3 if QUICK else 20], "time.step": (3 if QUICK else 0.5) * HOUR}


def price_until(time):
    """The integral of the case's tariff, as a formula."""
    return f"(0.35*{time} - 0.25*min({time}, 21600) - 0.2*min(max({time} - 43200, 0), 10800))"


def timer(*periods):
    """One power, which is on in each period. A period has the bounds of its two ends, in hours."""
    inputs, is_on, prices = {"power": {"min": 0, "max": 250, "hold": "always"}}, [], []
    for n, period in enumerate(periods):
        for name, (low, high) in zip((f"on{n}", f"off{n}"), period, strict=True):
            inputs[name] = {"min": low * HOUR, "max": high * HOUR, "hold": "always"}
        is_on.append(f"(t > on{n})*(t < off{n})")
        prices.append(f"{price_until(f'off{n}')} - {price_until(f'on{n}')}")
    return {
        "inputs": inputs,
        "boundary.left.flux": f"power*({' + '.join(is_on)})",
        "quantities.bill": {"formula": f"power/3.6e6*({' + '.join(prices)})"},
    }


PLANS = {
    "the least bill": {"inputs.heater.hold": 3 * HOUR} if QUICK else {},
    # This period runs through midnight. One that lasts through the cheap noon costs more.
    "the best timer": timer([(0, 0), (1, 11)], [(18, 24), (24, 24)]),
    "the best timer with two periods": timer([(0, 4), (4, 9)], [(9, 13), (13, 24)]),
}

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 5))
bills = []
for label, changes in list(PLANS.items())[: 2 if QUICK else None]:
    result = run("least-bill", "demo-results/least-bill", COMMON | changes, overwrite=True)
    history, hours = result.history, result.history["time"] / HOUR
    bills.append(result.summary["answers"]["bill"]["value"])
    print(f"{label}: {bills[-1]:.4f} a day", flush=True)
    above.stairs(history["heat_flow_left"][1:], hours, label=f"{label}: {bills[-1]:.3f} a day")
    below.plot(hours, history["room"])
    assert history["room"].min() > 19.97
assert bills[0] < 0.95 * bills[1]
if not QUICK:
    assert np.allclose(bills, [0.198, 0.258, 0.199], atol=0.002)

for start, end, price in ((0, 6, 0.1), (12, 15, 0.15)):
    above.axvspan(start, end, color="0.93", zorder=0)
    above.text((start + end) / 2, 265, f"{price} a kWh", ha="center")
above.text(19.5, 265, "otherwise 0.35", ha="center")
above.set(ylabel="heater (W/m²)", ylim=(0, 295), xlim=(0, 24), xticks=range(0, 25, 3))
below.axhline(20, color="k", linestyle=":")
below.set(xlabel="hour of the day", ylabel="room (°C)")
figure.legend(frameon=False, loc="outside upper center")
save(figure, "least-bill")
