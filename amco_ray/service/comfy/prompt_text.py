"""Writing a prompt in ComfyUI's language, which has weights and embeddings and nothing else."""

import re
from collections import Counter
from collections.abc import Mapping

from amco_ray.prompts.embedding_names import escape_mentions, find_mentions
from amco_ray.prompts.schedule import PromptSchedule, Step, may_change
from amco_ray.prompts.weights import Fragment, parse_weights


def plain_text(text: str) -> str:
    """Escape a prompt, so that ComfyUI finds no weight and no embedding in it."""
    return re.sub(r"[()]", r"\\\g<0>", text).replace("embedding:", "embedding :")


def translated_sections(
    text: str, steps: int, embeddings: Mapping[str, str], warnings: list[str]
) -> list[str]:
    """Translate from AUTOMATIC1111's language, into a text for each section between `BREAK`s.

    `embeddings` has the server's path for each name. This adds to `warnings`.
    """
    text = escape_mentions(text, embeddings)
    if may_change(text):
        schedule = PromptSchedule(text)
        wordings = Counter(schedule.text_at(Step(step, steps)) for step in range(1, steps + 1))
        text = wordings.most_common(1)[0][0]
        if len(wordings) > 1:
            warnings.append("cannot change words with the step, so it used those of most steps.")
    return [
        "".join(_translated(fragment, embeddings, warnings) for fragment in section)
        for section in parse_weights(text).sections
    ]


def _translated(fragment: Fragment, embeddings: Mapping[str, str], warnings: list[str]) -> str:
    pieces = []
    position = 0
    for mention in find_mentions(fragment.text, embeddings):
        path = embeddings[mention.name]
        if re.search(r"\s", path):
            warnings.append(f"cannot use the embedding {mention.name}, whose path has a space.")
            continue
        pieces += [plain_text(fragment.text[position : mention.start])]
        pieces += [f" embedding:{plain_text(path)} "]
        position = mention.end
    text = "".join(pieces) + plain_text(fragment.text[position:])
    if text.endswith("\\"):  # which would escape the bracket that follows
        text += " "
    return text if fragment.weight == 1 else f"({text}:{fragment.weight:.6g})"
