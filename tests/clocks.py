"""A clock that moves only when a test says so."""

from types import SimpleNamespace

from liftedfem.runtime import control


def fake_clock(monkeypatch):
    """Replace the time that every `Control` sees. `clock.passes(s, load)` moves it on."""
    clock = SimpleNamespace(wall=0.0, processor=0.0)
    clock.monotonic, clock.process_time = lambda: clock.wall, lambda: clock.processor

    def passes(seconds, load=1):
        clock.wall += seconds
        clock.processor += seconds / load

    clock.passes = passes
    monkeypatch.setattr(control, "time", clock)
    monkeypatch.setattr(control, "_slowness", lambda: 1.0)
    return clock
