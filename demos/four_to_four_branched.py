"""Four sources and four sinks under τ(m) = m^α: as α grows, the tree comes apart."""

import study

import liftedfem as lf


def main(resolution=64, folder="out", values=(0.3, 0.45, 0.6, 0.7, 0.75, 0.8, 0.87, 0.95)):
    return study.run(lf.Branched, "α", values, resolution, folder, "four_to_four_branched")


if __name__ == "__main__":
    main()
