// Fills the page from its controls. `widgets.py` makes the models, and passes them as `page`.

const MOST_LABELS = 150; // nodes in view, past which only a chosen one and its neighbours are named
const LETTER = { width: 6.5, height: 13 }; // pixels
const MOST_ZOOM = 4; // to a node that was searched for
const FAINT = 0.12; // the opacity of what is not near the chosen node
const ROUNDING = 1e-6; // of a value in float32

export default (page, changed) => {
  const isNew = page.count.text == "";
  if (changed == page.plot || changed.event_name == "rangesupdate") {
    showLabels(page);
    return;
  }
  if (isNew || changed == page.measure) resetThreshold(page);
  if (changed == page.search) findNode(page);
  const chosen = page.nodes.selected.indices[0];
  const frame = page.time?.value ?? 0;
  const shown = passing(page, frame);
  const own = shown.filter((edge) => otherEnd(page, edge, chosen) != null);
  if (changed == page.search && chosen != null) zoomTo(page, own, chosen);
  showCount(page, frame, shown);
  showEdges(page, shown, chosen);
  showNodes(page, own, chosen);
  showLabels(page);
  showTable(page, own, chosen);
  if (page.time) showTime(page, frame, chosen);
};

function resetThreshold(page) {
  page.threshold.setv(page.sliders[page.measure.options.indexOf(page.measure.value)]);
}

function findNode(page) {
  const node = page.search.value ? nodeCalled(page, page.search.value) : null;
  page.nodes.selected.indices = node == null ? [] : [node];
}

// The node of that name, or else the first whose name holds the text.
function nodeCalled(page, text) {
  const names = page.nodes.data.name;
  const lower = names.map((name) => name.toLowerCase());
  const places = [
    names.indexOf(text),
    lower.indexOf(text.toLowerCase()),
    lower.findIndex((name) => name.includes(text.toLowerCase())),
  ];
  return places.find((place) => place >= 0);
}

// Centre the view on the node, as near as still shows its neighbours.
function zoomTo(page, own, chosen) {
  const { x, y } = page.nodes.data;
  const axes = [[page.plot.x_range, x], [page.plot.y_range, y]];
  const extent = (values) => values.reduce((a, b) => Math.max(a, b)) - values.reduce((a, b) => Math.min(a, b));
  const spans = axes.map(([range]) => range.end - range.start);
  let factor = Math.max(...axes.map(([, values], axis) => extent(values) / spans[axis])) / MOST_ZOOM;
  for (const edge of own) {
    axes.forEach(([, values], axis) => {
      const reach = Math.abs(values[otherEnd(page, edge, chosen)] - values[chosen]);
      factor = Math.max(factor, (2.4 * reach) / spans[axis]);
    });
  }
  if (!(factor > 0) || x.length <= MOST_LABELS) return; // a small graph is read as it is
  axes.forEach(([range, values], axis) => {
    const half = (factor * spans[axis]) / 2;
    range.have_updated_interactively = true; // or Bokeh would fit it to the nodes again
    range.setv({ start: values[chosen] - half, end: values[chosen] + half });
  });
}

function bound(page) {
  const value = page.threshold.value;
  if (!page.style.is_study) return value;
  const first = page.sliders[0].value;
  return Number((10 ** value).toPrecision(value == first ? 6 : 1));
}

// The frame's edges that pass the threshold. One that lacks the value passes.
function passing(page, frame) {
  const values = page.edges.data[page.measure.value];
  const limit = bound(page);
  const found = [];
  for (let edge = page.first_edges[frame]; edge < page.first_edges[frame + 1]; edge++) {
    const excess = page.style.is_study ? values[edge] - limit : limit - values[edge];
    if (!(excess > ROUNDING * limit)) found.push(edge);
  }
  return found;
}

function otherEnd(page, edge, node) {
  const { source, target } = page.edges.data;
  if (source[edge] == node) return target[edge];
  return target[edge] == node ? source[edge] : null;
}

function strength(page, edge) {
  const value = Math.abs(page.edges.data[page.style.drawn][edge]);
  return Number.isNaN(value) ? 0.5 : Math.min(value / page.style.top, 1);
}

function colour(page, edge) {
  const { source, target, sign, effect } = page.edges.data;
  if (Math.max(source[edge], target[edge]) >= page.observed) return page.style.hidden;
  return (effect ?? sign)?.[edge] < 0 ? page.style.negative : page.style.positive;
}

// Give a source these rows, each of which has a value for every column.
function fill(source, rows) {
  const columns = source.columns().map((name) => [name, rows.map((row) => row[name])]);
  source.data = Object.fromEntries(columns);
}

function showCount(page, frame, shown) {
  const all = page.first_edges[frame + 1] - page.first_edges[frame];
  const counts = `${shown.length.toLocaleString("en")} of ${all.toLocaleString("en")}`;
  const limit = Number(bound(page).toPrecision(3));
  const rule = page.style.is_study ? `pairs have a ${page.measure.value} of ${limit} or less`
                                   : `edges have a ${page.measure.value} of ${limit} or more`;
  page.count.text = `${counts} ${rule}`;
}

function showEdges(page, shown, chosen) {
  const { x, y } = page.nodes.data;
  const { source, target, direction } = page.edges.data;
  const lines = [];
  const arrows = [];
  for (const edge of shown) {
    const isBackward = direction?.[edge] < 0.5;
    const from = isBackward ? target[edge] : source[edge];
    const to = isBackward ? source[edge] : target[edge];
    const line = {
      x0: x[from],
      y0: y[from],
      x1: x[to],
      y1: y[to],
      colour: colour(page, edge),
      width: page.style.widest * (0.2 + 0.8 * strength(page, edge)),
      alpha: 0.15 + 0.65 * strength(page, edge),
    };
    if (otherEnd(page, edge, chosen) != null) {
      line.width += 1;
      line.alpha = 0.9;
    } else if (chosen != null) {
      line.alpha *= FAINT;
    }
    lines.push(line);
    if (Math.abs(direction?.[edge] - 0.5) > page.style.sure - 0.5) arrows.push(arrowOn(page, line));
  }
  fill(page.lines, lines);
  fill(page.arrows, arrows);
}

function arrowOn(page, line) {
  const across = line.x1 - line.x0;
  const up = line.y1 - line.y0;
  return {
    x: line.x0 + page.style.arrow_at * across,
    y: line.y0 + page.style.arrow_at * up,
    angle: Math.atan2(up, across) - Math.PI / 2,
    colour: line.colour,
    alpha: Math.min(2 * line.alpha, 1),
  };
}

function showNodes(page, own, chosen) {
  const { legend, ...look } = page.colourings[page.colour.options.indexOf(page.colour.value)];
  const near = new Set([chosen, ...own.map((edge) => otherEnd(page, edge, chosen))]);
  const alpha = page.nodes.data.name.map((_, node) =>
    chosen == null || near.has(node) ? 1 : 2 * FAINT,
  );
  page.nodes.data = { ...page.nodes.data, ...look, alpha };
  page.legend.text = legend;
}

// Name the nodes in view that are not faint, where a name covers no other.
function showLabels(page) {
  const { x, y, name, alpha } = page.nodes.data;
  const { x_range, y_range, inner_width } = page.plot.properties.inner_width.is_unset ? {} : page.plot;
  if (inner_width == null) return; // until the first layout
  const chosen = page.nodes.selected.indices[0];
  const pixels = inner_width / (x_range.end - x_range.start);
  const isIn = (value, range) => range.start <= value && value <= range.end;
  const inView = name
    .map((_, node) => node)
    .filter((node) => alpha[node] == 1 && isIn(x[node], x_range) && isIn(y[node], y_range))
    .sort((first, second) => (second == chosen) - (first == chosen));
  const collide = (first, second) =>
    pixels * Math.abs(y[first] - y[second]) < LETTER.height &&
    pixels * Math.abs(x[first] - x[second]) < (LETTER.width * (name[first] + name[second]).length) / 2;
  const named = [];
  if (chosen != null || inView.length <= MOST_LABELS) {
    for (const node of inView) {
      if (!named.some((other) => collide(node, other))) named.push(node);
    }
  }
  fill(page.labels, named.map((node) => ({ x: x[node], y: y[node], name: name[node] })));
}

function showTable(page, own, chosen) {
  const names = page.nodes.data.name;
  const size = (edge) => Math.abs(page.edges.data[page.style.drawn][edge]);
  const rows = own.sort((first, second) => size(second) - size(first)).map((edge) => {
    const row = { neighbour: names[otherEnd(page, edge, chosen)] };
    for (const name of page.edges.columns()) row[name] = page.edges.data[name][edge];
    if (row.source != chosen) row.direction = 1 - row.direction;
    return row;
  });
  fill(page.rows, rows);
  page.table.view.change.emit(); // or Bokeh would keep the old rows, if there are as many
  if (chosen != null) {
    page.chosen.text = `${names[chosen]}${page.facts[chosen]} has ${own.length} of these edges.`;
    if ("direction" in page.edges.data) {
      page.chosen.text += ` "Drives it" is the chance that ${names[chosen]} drives the neighbour.`;
    }
  } else if (page.search.value && nodeCalled(page, page.search.value) == null) {
    page.chosen.text = "No node has that name.";
  } else {
    page.chosen.text = "Click a node to list its edges. Scroll to zoom, and names appear.";
  }
}

function showTime(page, frame, chosen) {
  page.time_label.text = `${page.times[frame]} (${frame + 1} of ${page.times.length})`;
  for (const mark of page.marks) {
    mark.setv({ left: page.starts[frame], right: page.starts[frame + 1] });
  }
  if (page.cells.tags[0] === chosen) return;
  page.cells.tags = [chosen];
  const byNeighbour = new Map();
  for (let at = 0; chosen != null && at < page.times.length; at++) {
    for (let edge = page.first_edges[at]; edge < page.first_edges[at + 1]; edge++) {
      const other = otherEnd(page, edge, chosen);
      if (other == null) continue;
      if (!byNeighbour.has(other)) byNeighbour.set(other, { other, total: 0, cells: [] });
      const history = byNeighbour.get(other);
      history.total += strength(page, edge);
      history.cells.push({
        left: page.starts[at],
        right: page.starts[at + 1],
        colour: colour(page, edge),
        alpha: 0.1 + 0.9 * strength(page, edge),
      });
    }
  }
  const strongest = [...byNeighbour.values()]
    .sort((first, second) => second.total - first.total)
    .slice(0, page.most_neighbours);
  fill(page.neighbours, strongest.map(({ other }) => ({ name: page.nodes.data.name[other] })));
  fill(
    page.cells,
    strongest.flatMap(({ cells }, rank) =>
      cells.map((cell) => ({ ...cell, bottom: rank - 0.42, top: rank + 0.42 })),
    ),
  );
}
