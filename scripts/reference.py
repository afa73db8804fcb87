"""Write the manual's tables of settings and of replies, from their declarations."""

import importlib
import os
import pkgutil
import re
from pathlib import Path
from typing import Any

import fedlangevin
from fedlangevin.cli.main import composed
from fedlangevin.config import declarations
from fedlangevin.config.settings import flatten
from fedlangevin.federation.tasks import DECLARED

DOCS = Path(__file__).resolve().parents[1] / "docs"


def pages() -> dict[Path, str]:
    manual = (DOCS / "settings.md").read_text(encoding="utf-8")
    tables = re.sub(
        r"(<!-- settings: (.*?) -->\n)(\|.*\n)*", lambda m: m[1] + _table(m[2].split()), manual
    )
    messages = (DOCS / "messages.md").read_text(encoding="utf-8")
    replies = re.sub(r"(<!-- replies -->\n)(\|.*\n)*", lambda m: m[1] + _replies(), messages)
    texts = {"settings": tables, "messages": replies}
    return {DOCS / f"{name}.md": text for name, text in texts.items()}


def _replies() -> str:
    for module in pkgutil.walk_packages(fedlangevin.__path__, "fedlangevin."):
        if module.name.split(".")[1] in ("regression", "runs", "samplers"):
            importlib.import_module(module.name)
    rows = sorted(
        {
            f"| `{task.__name__}` | {said.when} | {said.reply.value} | {said.reveals} |\n"
            for task, said in DECLARED
            if said.reveals and said.when_deployed and task.__module__.startswith("fedlangevin.")
        }
    )
    return "| Task | When | The server sees | It reveals |\n| --- | --- | --- | --- |\n" + "".join(
        rows
    )


def _table(sections: list[str]) -> str:
    by_choice = declarations.by_choice()
    rows = ["| Key | Default job | Otherwise | Meaning |", "| --- | --- | --- | --- |"]
    declared, job = declarations.declared(), flatten(composed([]))
    for section in sections:
        for name in sorted(n for n in declared if (n.rpartition(".")[0] or "top") == section):
            choices, key = by_choice.get(section, {}), name.rpartition(".")[2]
            takers = {n: kind.fields[key] for n, kind in choices.items() if key in kind.fields}
            for meaning in dict.fromkeys(e.meaning for e in (declared[name], *takers.values())):
                users = {n: e.default for n, e in takers.items() if e.meaning == meaning}
                usual = declared[name].default
                usual = (
                    usual if not users or usual in users.values() else next(iter(users.values()))
                )
                default = _shown(usual)
                for value in dict.fromkeys(v for v in users.values() if v != usual):
                    default += (
                        f"; {_shown(value)} for {', '.join(n for n in users if users[n] == value)}"
                    )
                others = [n for n in choices if n not in users]
                scope = f"not {', '.join(others)}" if len(others) < len(users) else ", ".join(users)
                applies = not choices or job[f"{section}.name"] in users
                own = _shown(job.get(name)) if applies else ""
                said = meaning + (f" ({scope})" if others else "")
                rows.append(f"| `{name}` | {own} | {'' if default == own else default} | {said} |")
    return "\n".join(rows) + "\n"


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return f"`{value.removeprefix(f'{Path.cwd()}{os.sep}')}`"
    return "" if value is None else str(value).lower()


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
