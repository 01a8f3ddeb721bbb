"""Logged episodes, and the files that hold them."""

from mixedac_pl.logs.assembly.scan import Shard
from mixedac_pl.logs.assembly.source import LogSource
from mixedac_pl.logs.encoder import StateColumn, StateEncoder
from mixedac_pl.logs.episodes import Episodes, EpisodeSource
from mixedac_pl.logs.log import Log, open_log, read_log
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.query import Query, read_query
from mixedac_pl.logs.writer import write_log, write_states

__all__ = [
    "EpisodeSource",
    "Episodes",
    "Log",
    "LogOptions",
    "LogSource",
    "Query",
    "Shard",
    "StateColumn",
    "StateEncoder",
    "open_log",
    "read_log",
    "read_query",
    "write_log",
    "write_states",
]
