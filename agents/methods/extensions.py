"""Which extensions a system has, and which of them an agent observes."""

from stenv.layout import Layout

_WORDS = {
    "coupled": "batteries",
    "devices": "devices",
    "delay": "the delay weight",
    "interference": 'cancellation="own"',
    "queued": "queues",
}
_NEEDED = {
    "coupled": ("batteries or handover", "orbit"),
    "devices": ("devices", "devices"),
    "queued": ("queues", "queues"),
}
"""Features of the others mean something in any system: a delay weight of 0 is still one."""


def _extensions(layout: Layout) -> list[str]:
    """Those that a layout observes, in words."""
    return [words for field, words in _WORDS.items() if getattr(layout, field)]


def unseen(observed: Layout, system: Layout) -> list[str]:
    """The system's extensions that an agent's layout leaves out."""
    return [words for words in _extensions(system) if words not in _extensions(observed)]


def lacking(observed: Layout, system: Layout) -> str | None:
    """Why an agent cannot play a system without something that it was trained to observe."""
    for field, (words, preset) in _NEEDED.items():
        if getattr(observed, field) and not getattr(system, field):
            return (
                f"was trained with {words}, and needs to see them; use a scenario that has them, "
                f"such as {preset}."
            )
    return None


def spans_slots(layout: Layout) -> bool:
    """Whether a decision bears on later slots, through batteries, handover or queues."""
    return layout.coupled or layout.queued
