"""Four sources and four sinks under τ(m) = min(5m, m + b): as b grows, the lines merge."""

from functools import partial

import study

import liftedfem as lf


def main(resolution=64, folder="out", values=(0.005, 0.03, 0.06, 0.1, 0.14, 0.2, 0.3, 0.4)):
    cost_for = partial(lf.UrbanPlanning, 5)
    return study.run(cost_for, "b", values, resolution, folder, "four_to_four_urban")


if __name__ == "__main__":
    main()
