"""The weakenings that mutation.py tries.

Three kinds are derived from the source, so new code gets them too:

- A check is left out: a call of `require` or `keys`, or one clause of a condition.
- A tolerance or limit in a condition is made a hundred times as wide.
- An allowance for error is not charged: a summand that has a name from `ALLOWANCES` as a factor,
  or any summand of what is assigned to such a name.

`BY_HAND` adds mistakes in the reasoning, which no rule can derive.
"""

import ast
import copy
from typing import NamedTuple

ALLOWANCES = {
    *("EPS", "TINY", "dent", "detours", "drift", "error", "imbalance", "leaked", "link"),
    *("mismatch", "misplaced", "moves", "noise", "oscillation", "remainder", "retreat"),
    *("rounding", "summing", "tiny", "underflow", "unmoved", "unpaid"),
}
WIDER = 100

BY_HAND = {
    "__init__.py": [
        ("network.safe + gathering.safe", "network.safe"),
        ("network.safe + gathering.safe", "network.stated + gathering.safe"),
        ("network.safe + gathering.safe", "network.safe + gathering.stated"),
        ("network.stated + gathering.stated", "network.stated"),
        ("gathering.stated + forgone", "gathering.stated"),
        ("forgone * (1 + 4 * EPS)", "0"),
        ("return factor * bound,", "return bound,"),
        ("return factor * proof.prove", "return proof.prove"),
        (", limited(size)", ""),
        ("abs(cost - network.stated)", "cost - network.stated"),
        ("abs(cost - network.stated)", "network.stated - cost"),
        ("10, decimal.ROUND_FLOOR", "10, decimal.ROUND_HALF_EVEN"),
        ("10, decimal.ROUND_CEILING", "10, decimal.ROUND_HALF_EVEN"),
    ],
    "ground/fenced.py": [
        ("np.isinf(around).any(axis=0) & ~exact", "False"),
        ("growth = 6 *", "growth = 0 *"),
        (" * (1 - ideal.stretch)", ""),
        ("np.multiply(free, pixels)", "np.array(pixels)"),
        ("self._on_walls(middles[short], axis)", "False"),
        ("grid.size.min() < 2 * _SHORTEST * self._aside", "False"),
        ("passed = (gaps <= self._aside)", "passed = (gaps < 0)"),
        ("np.isinf(self._borders.lengths(tails, heads))", "False"),
        (" & (snapped.moves == 0)", ""),
        ("points[k]) == 0", "points[k]) < 2"),
    ],
    "ground/grid.py": [
        ("(columns < width)", "(columns < width) | (rows < 0)"),
        ("self.weight_at(middles, self.rounding)", "self.weight_at(middles, 100 * self.rounding)"),
        ("spend(400 *", "spend(0 *"),
    ],
    "ground/grid_cells.py": [
        ("self._refuse(self._met(free) & data)", "pass"),
        ("reached = reached[:-2] | reached[1:-1] |", "reached = reached[1:-1] |"),
        ("reached[:, 1:-1] | reached[:, 2:]", "reached[:, 1:-1]"),
        ("data.shape[1] - 1)] = True", "data.shape[1] - 1)] = False"),
        ("for line in (row, row + 1):", "for line in (row,):"),
        ("unsure & self._on_corner[low] &", "unsure &"),
        (" & self._on_corner[high]", ""),
        ("np.sign(turn), unsure", "0 * turn, unsure"),
        ("= orientation(a[unsure], b[unsure], corner[unsure])", "= 0"),
        ("spend(500 *", "spend(0 *"),
        ("spend(2 *", "spend(0 *"),
    ],
    "ground/raster.py": [
        ("overlay.check_cover(mesh.cells, mesh.free, self._terminals)", "pass"),
        ("grid.weight_at(terminals, 0)", "grid.weight_at(terminals, grid.rounding)"),
        ("grid.weights.min()", "grid.weights.max()"),
    ],
    "costs.py": [
        ("capacities * (1 + FIT)", "capacities * (1 + 100 * FIT)"),
        ("np.floor(flows / holds) + 1", "np.floor(flows / holds)"),
        ("np.inf if self.single else ", ""),
    ],
    "ground/__init__.py": [
        ("_check_details(borders, sides, measure)", "pass"),
        ("measure.working_extent,", "measure.near(1, 0),"),
        (".max(axis=(1, 2)))", ".max(initial=0) + np.abs(sides).max())"),
    ],
    "reference.py": [
        (" and not _DEFINED_BY_LENGTHS.search(crs)", ""),
        ("init[1] if (init := _INIT.search(crs)) else ", ""),
    ],
    "kinds/bound.py": [
        ("ratios.max(initial=0)", "ratios[:-1].max(initial=0)"),
        ("largest(math.inf if math.isnan(mine) else mine)", "mine"),
        ("scale = scale or power_of_two(np.abs(potentials).max(initial=0))", "scale = 1.0"),
        ("np.where(np.abs(scaled) < _NEGLIGIBLE, 0.0, scaled)", "scaled"),
    ],
    "kinds/commodities.py": [
        ("measure.masses[order] / mass", "measure.masses / mass"),
        ("sites.corners[order]", "sites.corners"),
        ("sites.shares[order]", "sites.shares"),
    ],
    "kinds/columns.py": [
        ("begins[:, border] = True", "begins[:, border] |= begins[:, border]"),
        ("begins[corners].any(axis=1)", "begins[corners[:, 0]]"),
    ],
    "kinds/gains.py": [
        ("rents.clip(min=0) if capacity else rents", "rents"),
        ("np.minimum(term(2 * row, sink), term(2 * row + 1, sink))", "term(2 * row, sink)"),
        (", (last % 2 == 1, last - 1))", ",)"),
    ],
    "kinds/loads.py": [
        ("np.hypot(high, aside)", "high"),
        ("reach[~split])", "high[~split])"),
        ("tagged.view(float).sort(axis=1)", "return keys.T, table.T"),
        ("np.argsort(-keys[wrong], axis=1).T + offsets[wrong]", "order[:, wrong]"),
        (".max(axis=0, initial=0)\n", "[-1].clip(0)\n"),
        ("x=first.x + second.x", "x=first.x"),
        ("counts[left] == 1", "counts[left] > 0"),
        (" and totals[few] >= totals[many] * (1 - 1e-11)", ""),
        ("(doubled * self.weights[cells])", "doubled"),
        (" + np.diff(sums[1].take(edges))", ""),
        ("row += above", "pass"),
    ],
    "sites.py": [
        ("mesh.retreat(places, moves.max())", "mesh.retreat(places, 0.0)"),
        (" & ~shifts[corners].any(axis=1)", ""),
        ("(sides >= 0).all(axis=1)", "(sides >= -1).all(axis=1)"),
        ("moves *= prices", "pass"),
        ("prices /= 1 - MOST_STRETCH", "pass"),
        ("(shares * shifts[corners]).sum(axis=1)", "0"),
        ("ground.cell_weights(mesh).clip(max=_HEAVIEST)", "np.ones(len(mesh.cells))"),
    ],
    "exact.py": [
        ("signs[index] = _turn(", "_turn("),
        ("_turn(chain[-2], chain[-1], c) <= 0", "np.linalg.det(np.subtract(chain[-2:], c)) <= 0"),
    ],
    "ground/borders.py": [
        ("np.maximum(before, self.area_weights(middles[0]))", "before"),
        ("np.maximum(after[last], self.area_weights(middles[1, last]))", "after[last]"),
        ("weights[piece[_passes(a, b, c) | _passes(a, b, d)]] = np.inf", "pass"),
        (" + doubts * np.abs(after - before)", ""),
        (" + stops.moves[pieces].sum(axis=1)", ""),
    ],
    "ground/cells.py": [
        ("self.check_clearance(free)", "pass"),
        ("self.check_free_edges(free)", "pass"),
        ("self.check_sectors(free)", "pass"),
        (" * (1 - self.stretch)", ""),
        ("~apart | self._thin[cell]", "~apart"),
        ("shielded[edge[~along & ~apart]] = False", "pass"),
        ("np.minimum(borders.left, borders.right)", "borders.left"),
    ],
    "kinds/joined.py": [
        (" / _LEAST_COSINE", ""),
        ("largest[cell] * math.cos(math.pi / count)", "largest[cell]"),
        ("np.r_[0, -1, 1]", "np.r_[0, 1, 1]"),
        ("steps.max(axis=0), -steps.min(axis=0)", "-steps.min(axis=0), steps.max(axis=0)"),
        ("np.sort(-sign * slopes[:, side])", "(-sign * slopes[:, side])"),
        ("falls[sign * ", "falls["),
        ("in self.sides:", "in self.sides[:1]:"),
        ("np.ceil(np.abs(masses)", "np.rint(np.abs(masses)"),
        ("min(map(len, sides))", "min(*map(len, sides), samples // 2)"),
        ("step, sheets.remainder", "step, 0"),
        ("measure.imbalance / step, measure.free_mass / step", "0, 0"),
        ("sites_of_nodes(np.arange(count))", "sites_of_nodes(np.arange(count)[::-1])"),
    ],
    "kinds/__init__.py": [
        ("arrays), measure.plain_factor", "arrays), 1.0"),
        ("len(measure.lines) or not len(measure.points)", "not len(measure.points)"),
    ],
    "kinds/levels.py": [
        ("runs(np.eye(len(levels)))", "np.diff(np.eye(len(levels)), axis=0)"),
        ("mesh.find(anchors, mesh.boundary)", "np.zeros(len(anchors), int)"),
        ("(norm(x[nodes] - measure.points) + retreat)", "(0 * nodes + retreat)"),
        ("u.clip(levels[:-1], levels[1:])", "u + 0 * heights"),
        ("start + place * (end - start)", "np.maximum(start, end)"),
        ("(measure.cost(heights) / heights).max()", "(measure.cost(heights) / heights).min()"),
    ],
    "measure.py": [
        ("self.least_weight /", "1 /"),
        (
            "np.maximum(self.total / pipes.holds, 1)).min()",
            "np.maximum(self.total / pipes.holds, 1)).max()",
        ),
        ("CATALOGUES: self.catalogue is not None", "CATALOGUES: False"),
        ("STREETS: self.streets is not None", "STREETS: False"),
        ("-np.bincount(places, masses).clip(max=0).sum()", "self.total"),
        ("(sources, ~sources)[self.capacity :]", "(sources, ~sources)"),
        ("np.minimum(self.cost(np.abs(masses)) * distances, revenues)", "distances"),
        ("sizes > NO_MASS * total", "sizes > 0"),
        ("if pieces > 1 or self.capacity", "if pieces > 1"),
        ("if pieces > 1 or self.capacity", "if self.capacity"),
        ("else abs(excess)", "else max(excess, 0)"),
        ("else abs(excess)", "else max(-excess, 0)"),
        ("-masses.clip(max=0).sum() if self.capacity else ", ""),
        ("else self.ground.lengths(tails, heads)", "else norm(heads - tails)"),
    ],
    "mesh.py": [
        ("_check_free_edges(self.points, self.free)", "None"),
        ("measure.near(2e-10, 32)", "measure.near(2e-8, 32)"),
        ("np.flatnonzero(np.bincount(self.cells.ravel()))", "np.arange(len(self.points))"),
        ("factors.min(initial=1)", "factors.max(initial=1)"),
        ("np.minimum(cross(p, along)", "np.maximum(cross(p, along)"),
        ("((others, edges), (edges, others))", "((others, edges), (others, edges))"),
    ],
    "kinds/cones.py": [
        ("boxes.floor - mismatch * boxes.radius", "boxes.floor"),
        ("boxes.lowest - boxes.radius", "boxes.lowest"),
        ("residuals.argmin(axis=1)", "heights.argmin(axis=1)"),
        ("np.abs(offsets).max(axis=1)", "np.abs(offsets).mean(axis=1)"),
        ("least - _TIE - _ROUNDING", "least"),
    ],
    "kinds/meshless.py": [
        ("prices = measure.tau(", "prices = (lambda sums: measure.cost(abs(sums)))("),
        ("envelope(points[sinks], f[sinks], points[sources])", "2"),
        ("f = f.clip(-2, 2)", "pass"),
        ("clip(max=0 if measure.capacity else np.inf)", "copy()"),
    ],
    "network.py": [
        ("mended = np.maximum(mended, masses)", "mended = masses"),
        ("min(rounding, 10 * measure.negligible)", "rounding"),
        ("masses[left_out] = 0", "pass"),
        ("existing[used] * (1 + FIT)", "existing[used] * (1 + 100 * FIT)"),
        ("np.where(holds > 0, holds, existing)", "holds + existing"),
        ("flows[edge] += sign * leaks[point]", "pass"),
        ("Fraction()), capacities[node])", "Fraction()), math.inf)"),
        ("spare + max(", "max("),
        ("lacking - min(", "-min("),
        ("max(gathering, needed + float(detours))", "gathering"),
        ("np.arange(_GATHERING_SAMPLES) + 0.5", "np.arange(_GATHERING_SAMPLES)"),
        ("problem.near(1e-12, 8)", "problem.near(1e-10, 8)"),
    ],
    "kinds/potentials.py": [
        ("np.vstack([splits, splits + each[k], each[k]])", "np.vstack([splits, each[k]])"),
        ("np.vstack([splits, splits + each[k], each[k]])", "np.vstack([splits, splits + each[k]])"),
        ("np.triu_indices(len(sums), 1)", "np.arange(len(sums) - 1), np.arange(1, len(sums))"),
        ("np.sqrt(x * x + y * y)", "np.maximum(abs(x), abs(y))"),
        ("order[on_hull[order]]", "np.flatnonzero(on_hull)"),
        ("depths <= measure.near(1e-12, 4)", "depths <= measure.near(1, 4)"),
        ("2 * count * oscillation", "oscillation"),
        (" - w[nodes[last]]", ""),
    ],
    "problem.py": [
        ("masses.clip(max=math.fsum(-masses[masses < 0]))", "masses"),
        ("_replace(dent=dent)", "_replace()"),
        (" or not _is_plain(document, measure)", ""),
        ("convex.all() and once", "once"),
        ("convex.all() and once", "convex.all()"),
        (" and holds(corners, measure.support, measure)", ""),
        ("_MAX_SLACK * measure.working_extent", "_MAX_SLACK * measure.near(1, 0)"),
        ("single=True", "single=False"),
        ('hasattr(cost, "capacities")', "False"),
        ("points - points.clip(", "0 * points.clip("),
        ("side / norm(side)[:, None]", "side / np.ptp(corners)"),
        ("2e-9 * np.ptp", "2e-7 * np.ptp"),
    ],
    "reading.py": [
        ("np.all(condition)", "(np.any(condition) or not np.size(condition))"),
        ("allow_pickle=False", "allow_pickle=True"),
        ("kind is int or ", "kind in (int, bool) or "),
        ("kind is int or ", "kind in (int, str) or "),
        ('in "fiu"', 'in "fiuc"'),
        ("np.abs(given) <=", "given <="),
    ],
    "kinds/steps.py": [
        (" + radii + radii[..., :1]", ""),
        ("factors.max(axis=(0, 1))", "factors[0, 0]"),
        ("-(-(count // 2) // length) + 1", "count // 2 // length + 1"),
    ],
    "kinds/sheets.py": [
        ("_damping(len(modes), samples)", "np.ones(len(modes))"),
        ("np.sinc(np.arange(modes) / samples) ** 2 * ", ""),
        ("degree = samples - modes", "degree = samples"),
        ("samples // 2, step", "max(samples // 2 - 1, 1), step"),
        ("along(twins[part], shifts[part])", "along(twins[part], -shifts[part])"),
        ("along(rim, -shifts[rim])", "along(rim, shifts[rim])"),
        ("(samples + turns)", "samples"),
        ("2 * modes - 2 if whole else 2 * modes", "2 * modes - 2"),
        ("0 if whole else LEAK", "LEAK"),
        ("terms[:, 1:] *= 2", "pass"),
    ],
}

_EFFORT = "It decides how finely directions are split. The ratio is an upper bound at any fineness."
HARMLESS = {
    "kinds/meshless.py: unpaid without 64 * EPS * np.abs(masses).sum()": "The cones pay more.",
    "kinds/commodities.py: offers without 8 * EPS": "The last division is rounded down by more.",
    "kinds/sheets.py: ratios without error": "The search then starts from a higher ratio.",
    "__init__.py: no link 0 <= lower": "The claim is not negative, and not above the proven bound.",
    "kinds/commodities.py: needed without self.detours": _EFFORT,
    "kinds/loads.py: split without self.noise[cell]": _EFFORT,
    "kinds/loads.py: seen without self.noise": _EFFORT,
}
"""Mutants that let nothing false through, each with the reason."""


class Mutant(NamedTuple):
    change: str
    lines: range
    tree: ast.Module


def mutants(path, name):
    """All weakenings of one file, which has that name in `BY_HAND`."""
    source = path.read_text(encoding="utf-8")
    tree, seen = ast.parse(source), set()
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    for statement in dict.fromkeys(node for f in functions for node in ast.walk(f)):
        if not isinstance(statement, ast.Expr | ast.Assign | ast.AugAssign | ast.Return):
            continue
        for change, old, new in _in_statement(statement):
            mutated = ast.fix_missing_locations(copy.deepcopy(tree, {id(old): new}))
            if (text := ast.dump(mutated)) not in seen:
                seen.add(text)
                yield Mutant(change, range(statement.lineno, statement.end_lineno + 1), mutated)
    for old, new in BY_HAND.get(name, []):
        if source.count(old) != 1:
            raise SystemExit(f"{name} should have {old!r} once. Update BY_HAND.")
        line = source[: source.index(old)].count("\n") + 1
        yield Mutant(f"{old} → {new}", range(line, line + 1), ast.parse(source.replace(old, new)))


def _in_statement(statement):
    """Weakenings as a description, a node, and what replaces that node."""
    value = statement.value
    if isinstance(value, ast.Call) and _name(value.func) in ("require", "keys"):
        condition = value.args[0]
        yield f"no {_name(value.func)}({ast.unparse(condition)})", value, ast.Constant(None)
        yield from _in_condition(condition)
    elif value is not None:
        targets = getattr(statement, "targets", [getattr(statement, "target", None)])
        charged = any(_name(target) in ALLOWANCES for target in targets)
        where = ast.unparse(targets[0]) if targets[0] else "the result"
        terms = _summands(value) if charged else []
        if isinstance(statement, ast.AugAssign) and _has_allowance(value):
            terms.append(value)
        sums = [node for node in ast.walk(value) if _is_sum(node)]
        terms += [term for node in sums for term in (node.left, node.right) if _has_allowance(term)]
        for term in terms:
            yield f"{where} without {ast.unparse(term)}", term, _times(term, 0)


def _in_condition(node):
    text = ast.unparse(node)
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        clauses = node.values
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd):
        clauses = [node.left, node.right]
    else:
        clauses = []
    for clause in clauses:
        yield f"no clause {ast.unparse(clause)}", clause, ast.Constant(True)
        yield from _in_condition(clause)
    if isinstance(node, ast.Compare):
        terms = [node.left, *node.comparators]
        links = [ast.Compare(terms[k], [op], [terms[k + 1]]) for k, op in enumerate(node.ops)]
        for link in links if len(links) > 1 else []:
            rest = [other for other in links if other is not link]
            new = ast.BoolOp(ast.And(), [*rest, ast.Constant(True)])
            yield f"no link {ast.unparse(link)}", node, new
        for link in links:
            sign = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}.get(type(link.ops[0]))
            sides = [(link.left, -sign), (link.comparators[0], sign)] if sign else []
            for limit, power in (found for side in sides for found in _limits(*side)):
                yield f"wider {ast.unparse(limit)} in {text}", limit, _times(limit, WIDER**power)


def _limits(node, power):
    """The named constants in an expression, each with 1 if raising it widens the check, or −1."""
    if (_name(node) or "").isupper() or (
        isinstance(node, ast.Constant) and type(node.value) is float
    ):
        yield node, power
    elif isinstance(node, ast.UnaryOp):
        yield from _limits(node.operand, -power)
    elif isinstance(node, ast.BinOp):
        yield from _limits(node.left, power)
        yield from _limits(node.right, -power if isinstance(node.op, ast.Sub | ast.Div) else power)


def _name(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


def _is_sum(node):
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _summands(node):
    return [*_summands(node.left), node.right] if _is_sum(node) else [node]


def _has_allowance(node):
    """Whether an expression is a multiple of an allowance."""
    if isinstance(node, ast.BinOp) and not _is_sum(node):
        return _has_allowance(node.left) or _has_allowance(node.right)
    if isinstance(node, ast.Call) and _name(node.func) == "float":
        return _has_allowance(node.args[0])
    inner = getattr(node, "func", None) or node
    return _name(inner.value if isinstance(inner, ast.Subscript) else inner) in ALLOWANCES


def _times(node, factor):
    return ast.copy_location(ast.BinOp(copy.deepcopy(node), ast.Mult(), ast.Constant(factor)), node)
