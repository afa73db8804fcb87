"""A run as its user reads it: facts, a table and notes, as text or as HTML."""

import html
from typing import Any, NamedTuple

from fedlangevin.report.costs import traffic, with_totals
from fedlangevin.report.style import title_of
from fedlangevin.report.tables import BASELINES, LABELS, Table, only_optimised, trained_itself

INTERVALS = "Posterior means, with 95% credible intervals from low to high:"


class Printout(NamedTuple):
    facts: dict[str, str]
    caption: str
    table: Table | None
    notes: list[str]

    def text(self) -> str:
        width = max(map(len, self.facts), default=0) + 2
        parts = ["\n".join(f"{name + ':':{width}}{fact}" for name, fact in self.facts.items())]
        if self.table is not None:
            parts.append(f"{self.caption}\n{self.table!r}")
        parts.append("\n".join(f"Note: {note}" for note in self.notes))
        return "\n\n".join(filter(None, parts))

    def html(self) -> str:
        facts = (f"<b>{html.escape(k)}:</b> {html.escape(v)}" for k, v in self.facts.items())
        parts = [f"<p>{'<br>'.join(facts)}</p>"]
        if self.table is not None:
            parts.append(f"<p>{html.escape(self.caption)}</p>{self.table._repr_html_()}")
        parts += [f"<p><b>Note:</b> {html.escape(note)}</p>" for note in self.notes]
        return "\n".join(parts)


def run_facts(record: dict[str, Any], metrics: dict[str, Any]) -> dict[str, str]:
    config, draws = record["config"], metrics.get("draws")
    length = f" of {draws:,} draws" if draws else ""
    facts = {"Sampler": f"{config['sampler']['name']}, {config['chains']} chain(s){length}"}
    if "rounds" in metrics:
        facts["Cost"] = traffic(with_totals(metrics), "total_")
    return facts | ({} if record["status"] == "finished" else {"Status": record["status"]})


def network_facts(record: dict[str, Any]) -> dict[str, str]:
    facts = {"Parameters": f"{record['dimension']:,}"} if "dimension" in record else {}
    if sizes := record.get("client_sizes"):
        examples = "" if None in sizes else f"{sum(sizes):,} examples on "
        facts["Data"] = f"{examples}{len(sizes)} client(s)"
    if "likelihood" in record:
        variance = record["config"].get("prior", {}).get("variance")
        facts["Likelihood"] = record["likelihood"]["name"]
        facts["Prior"] = f"normal, of variance {variance}" if variance else "the sampler's own"
    return facts


def metrics_table(metrics: dict[str, Any], record: dict[str, Any]) -> Table:
    """Tabulate the scores, with a column for the run's own and one for each baseline."""
    if not LABELS.keys() & metrics:
        return Table()
    temperature = (record["config"]["sampler"] | metrics).get("temperature", 1)
    temperature = record.get("chosen", {}).get("temperature", temperature)
    # A run that has not finished may not have chosen it yet.
    at = "" if temperature == "auto" else f" at T = {temperature:g}"
    sampled = "posterior" if temperature == 1 else f"tempered posterior{at}"
    if only_optimised(record):
        sampled = title_of(record["config"]["sampler"]["name"])
    ours = {"unscaled_": sampled, "": "rescaled"} if "logit_scale" in record else {"": sampled}
    columns = BASELINES | ours | {"exact_": "sampler, exact"}
    if record["config"]["sampler"]["name"] == "exact":  # It does not begin at the warm start.
        del columns["warm_start_"]
    elif trained_itself(record):
        columns["warm_start_"] = "start"
        del columns["scaled_warm_start_"]
    shown = [key for key in LABELS if key in metrics]
    prefixes = [p for p in columns if any(p + key in metrics for key in shown)]

    def cell(key: str) -> str:
        value = metrics.get(key)
        return "" if value is None else f"{value:.4f}" if 0.01 <= value < 100 else f"{value:.3g}"

    cells = {columns[prefix]: [cell(prefix + key) for key in shown] for prefix in prefixes}
    return Table(cells, index=[LABELS[key] for key in shown])
