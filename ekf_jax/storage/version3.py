"""Release 0.3.0 had two learners whose numbers have been corrected since.

Its `ej.averaged` dropped a learner's intercept, and its sparse learner centred no column. Their
learners and states load as they are. Their trials in a checkpoint must start again.
"""

import json

# A checkpoint has this entry if it was written after those corrections.
MARK = "corrections"


def describes_a_corrected_learner(description: object) -> bool:
    """Whether a learner in a checkpoint's settings is, or holds, one of the two."""
    return '"type": "SparseAuto"' in json.dumps(description) or _averages_auto(description)


def _averages_auto(description: object) -> bool:
    if isinstance(description, list):
        return any(map(_averages_auto, description))
    if not isinstance(description, dict):
        return False
    if description.get("type") != "Averaged":
        return _averages_auto([*description.values()])
    return '"type": "Auto"' in json.dumps(description)
