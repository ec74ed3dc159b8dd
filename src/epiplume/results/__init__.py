"""What every command returns."""

from epiplume.results.result import ModelResult, Result, Tables
from epiplume.results.table import Table
from epiplume.results.wording import called, figure, with_interval
