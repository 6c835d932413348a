"""Records that the C++ stands for today's torch code. Run `pytest tests/native` afterwards."""

import json

from unfolded_ncjt.native import twins

twins.RECORD.write_text(json.dumps(twins.record(), indent=1) + "\n", encoding="utf-8")
