"""A checked model, with its distributions, its time axis and its draws."""

from epiplume.model.draws import Draws, join
from epiplume.model.features import USUAL, Feature, require_support
from epiplume.model.model import BASELINE, Model, base_name, start_of
from epiplume.model.sampling import Design, Stream, stream
from epiplume.model.source import Line, Word
from epiplume.model.time_axis import TimeAxis, TimeLike
