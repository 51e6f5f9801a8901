"""Filtering as data arrive: the pure functions under `pf.OnlineFilter`."""

from jaxpf.online.intervals import Interval, interval
from jaxpf.online.steps import State, Update, init, step

__all__ = ["Interval", "State", "Update", "init", "interval", "step"]
