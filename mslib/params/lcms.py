"""The parameters of `mslib lcms`."""

from __future__ import annotations

from dataclasses import dataclass

from mslib.params.detect import DetectParams
from mslib.params.mastermap import FillParams
from mslib.params.merge import MergeParams
from mslib.params.ms2 import Ms2Params
from mslib.params.screen import ScreenParams


@dataclass(frozen=True)
class LcmsParams(MergeParams):
    detect: DetectParams = DetectParams()
    fill: FillParams = FillParams()
    ms2: Ms2Params = Ms2Params()
    screen: ScreenParams = ScreenParams()
