"""A pipeline over a cost raster, which keeps to gentle slopes, follows a road and skirts a lake.

Each pixel says how often a unit of length counts in it, and the lake has no data. Edges run at any
angle, so the network is cheaper than paths from pixel to pixel. The bound holds for every route.
"""

import figures

import liftedfem as lf


def main(gap=0.02, folder="out", pixel_size=50):
    result = lf.solve(lf.examples.pipeline(pixel_size=pixel_size), gap=gap)

    figure, axes = figures.panels(1, 1, width=9, height=5.8)
    result.plot(axes)
    figures.save(figure, folder, "pipeline")
    return result


if __name__ == "__main__":
    main()
