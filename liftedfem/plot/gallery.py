"""Every picture of a result, as files."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from liftedfem.plot import charts, views
from liftedfem.plot.renderer import NoRenderer
from liftedfem.result import Result
from liftedfem.runtime.atomic import replacing_file
from liftedfem.runtime.ranks import on_root


def draw_all(result: Result, folder: Path, warn: Callable[[str], None]) -> Iterator[Path]:
    """Draw what can be drawn here, and yield each file when it is there. Collective."""

    def store(name: str, write: Callable[[Path], object]) -> Path:
        def work() -> None:
            with replacing_file(folder / name) as draft:
                write(draft)

        on_root(result.comm, work)
        return folder / name

    yield store("network.png", partial(charts.write_network, result=result))
    yield store("bounds.png", partial(charts.write_bounds, result=result))

    wanted: list[Callable] = [views.view_network] if len(result.network.edges) else []
    if result.lifted is not None:
        wanted += [views.view_image, views.view_surface]
    if wanted and result.certificate is not None and len(result.certificate.cells):
        wanted += [views.view_tightness]
        if getattr(result.certificate, "flux", None) is not None:
            wanted += [views.view_flux]
    try:
        for view in wanted:
            plotter = view(result, off_screen=True)
            yield store(f"{view.__name__.replace('_', '-')}.png", plotter.screenshot)
            plotter.close()
    except NoRenderer as cause:
        warn(f"only the plane pictures were drawn, since {cause}")
