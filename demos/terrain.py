"""A network in a valley, which goes round a lake, avoids a wood and follows a road.

A unit of length counts 2.5 times in the wood and 0.6 times on the road. Edges bend at corners and
refract at borders. The bound holds for every network on this ground, on whichever side of the lake.
"""

import figures

import liftedfem as lf


def main(gap=0.01, folder="out"):
    result = lf.solve(lf.examples.terrain(), gap=gap)

    figure, axes = figures.panels(1, 1, width=7, height=5.8)
    result.plot(axes)
    figures.save(figure, folder, "terrain")
    return result


if __name__ == "__main__":
    main()
