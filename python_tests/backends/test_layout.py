"""Python and C++ both state the layout. They must say the same."""

from meetcuda import limits
from meetcuda.backends import layout, program
from meetcuda.extension import extension
from meetcuda.model import synapses


def places(*names):
    return {name: place for place, name in enumerate(names)}


def test_python_states_what_the_kernels_do():
    in_cpp = {
        "voltage": "kVoltage", "recovery": "kRecovery", "synaptic_current": "kSynapse",
        "synaptic_rise": "kSynapseRise", "trace": "kTrace", "trace_rise": "kTraceRise",
        "trace_sum": "kTraceSum", "when_weights": "kWhen", "what_weights": "kWhat",
        "shadow_weights": "kShadow", "a": "kA", "b": "kB", "c": "kC", "d": "kD", "bias": "kBias",
    }  # fmt: skip
    stated = {
        "kMaxChannels": limits.MAX_EVENTS,
        "kMaxSignals": limits.MAX_SIGNALS,
        "kMaxCues": limits.MAX_CUES,
        "kNeuronPadding": layout.NEURON_PADDING,
        "kDotLanes": layout.POOL_PADDING,
        "kScratchRows": layout.SCRATCH_ROWS,
        "kProbeVariables": len(layout.PROBE_VARIABLES),
        "kPathways": len(layout.PATHWAYS),
        "kHighByteOffset": synapses.HIGH_BYTE_OFFSET,
        "kTargetShift": synapses.TARGET_SHIFT,
        "kCueShift": program.CUE_SHIFT,
    }
    for rows in (layout.NEURON_ROWS, layout.TRACE_ROWS, layout.READOUT_ROWS, layout.PADDING_CELL):
        stated |= places(*(in_cpp[name] for name in rows))
    stated |= {f"k{flag.name.title().replace('_', '')}": flag for flag in program.Flag}
    stated |= {f"Row.{column.name.lower()}": column for column in program.Column}
    stated |= {f"Counters.{counter.name.lower()}": counter for counter in layout.Counter}
    stated |= places(*(f"Constants.{name}" for name in layout.CONSTANTS))
    del stated["Constants.second_bank_kick"]  # the second entry of an array
    assert stated == extension().layout()
    assert [stated[name] for name in ("kWhen", "kWhat", "kShadow")] == [
        layout.WHEN,
        layout.WHAT,
        layout.SHADOW,
    ]
