"""The kinds of source. The search tries them in this order, and the stored state holds any of them."""

from typing import get_args

from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.diffuse import DiffuseSource
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.transmitter import GroundSource

AnySource = BeamSource | GroundSource | DiffuseSource
KINDS: tuple[type[Source], ...] = get_args(AnySource)
