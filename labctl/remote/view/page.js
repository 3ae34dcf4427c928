// Polls state.json and draws it. Text from the bench goes in through textContent only, never as markup.
"use strict";

const POLL_MS = 500;
const BLANK = 255;
const INK = "#a3adbd";
const BRIGHTNESS = [[8, 6, 20], [72, 22, 110], [178, 52, 96], [244, 130, 40], [252, 246, 180]];
const SIGNED = [[36, 84, 168], [140, 180, 222], [244, 244, 244], [236, 156, 124], [176, 32, 44]];
const MARGIN = { left: 56, right: 78, top: 10, bottom: 38 };

const byId = (id) => document.getElementById(id);
const clockTime = (seconds) => new Date(1000 * seconds).toLocaleTimeString([], { hour12: false });
const rounded = (value) => String(Number(value.toPrecision(3)));

function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function setNotice(id, lead, text) {
  byId(id).hidden = text === null;
  setText(id, text === null ? "" : lead + text);
}

// Rebuilt only on a change, so that text can be selected and copied.
function setRows(id, rows) {
  const body = byId(id);
  const content = JSON.stringify(rows);
  if (body.shown === content) return;
  body.shown = content;
  body.replaceChildren();
  for (const { cells, style } of rows) {
    const row = body.insertRow();
    if (style) row.className = style;
    for (const text of cells) row.insertCell().textContent = text;
  }
}

function colour(stops, fraction) {
  const position = fraction * (stops.length - 1);
  const index = Math.min(Math.floor(position), stops.length - 2);
  return stops[index].map((value, k) => Math.round(value + (position - index) * (stops[index + 1][k] - value)));
}

function startDrawing(id) {
  const canvas = byId(id);
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

function label(pen, text, x, y, align = "center", turned = false) {
  pen.save();
  pen.translate(x, y);
  if (turned) pen.rotate(-Math.PI / 2);
  pen.fillStyle = INK;
  pen.textAlign = align;
  pen.fillText(text, 0, 0);
  pen.restore();
}

function stroke(pen, segments, style, lineWidth) {
  pen.beginPath();
  for (const [x0, y0, x1, y1] of segments) {
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
  }
  Object.assign(pen, { strokeStyle: style, lineWidth, lineCap: "square" });
  pen.stroke();
}

function wholeTicks(first, last, most = 6) {
  let step = 1;
  for (let k = 0; (last - first) / step >= most; k++) step *= [2, 2.5, 2][k % 3];
  const ticks = [];
  for (let value = Math.ceil(first / step) * step; value <= last; value += step) ticks.push(value);
  return ticks;
}

// Row 0 is at the bottom.
function bitmap(picture, stops) {
  const { rows, columns } = picture;
  const levels = atob(picture.levels);
  const palette = Array.from({ length: BLANK }, (_, level) => [...colour(stops, level / (BLANK - 1)), 255]);
  palette.push([0, 0, 0, 0]);
  const image = new ImageData(columns, rows);
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      const level = levels.charCodeAt(row * columns + column);
      image.data.set(palette[level], 4 * ((rows - 1 - row) * columns + column));
    }
  }
  const canvas = new OffscreenCanvas(columns, rows);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function drawPicture(id, picture, { stops, unit, barLabel, barTicks, firstRow = 0, firstColumn = 0, edges = [] }) {
  const { pen, width, height } = startDrawing(id);
  if (!picture) return label(pen, "none yet", width / 2, height / 2);
  const scale = Math.min(
    (width - MARGIN.left - MARGIN.right) / picture.columns,
    (height - MARGIN.top - MARGIN.bottom) / picture.rows,
  );
  const x = (column) => MARGIN.left + scale * (column - firstColumn);
  const y = (row) => MARGIN.top + scale * (picture.rows - row + firstRow);
  const [left, right] = [x(firstColumn), x(firstColumn + picture.columns)];
  const [bottom, top] = [y(firstRow), y(firstRow + picture.rows)];
  pen.imageSmoothingEnabled = scale < 1;
  pen.drawImage(bitmap(picture, stops), left, top, right - left, bottom - top);

  pen.save();
  pen.beginPath();
  pen.rect(left - 2, top - 2, right - left + 4, bottom - top + 4);
  pen.clip();
  stroke(pen, edges.map(([x0, y0, x1, y1]) => [x(x0), y(y0), x(x1), y(y1)]), "#00e5ff", 2);
  pen.restore();

  for (const column of wholeTicks(firstColumn, firstColumn + picture.columns - 1)) {
    label(pen, column, x(column + 0.5), bottom + 12);
  }
  for (const row of wholeTicks(firstRow, firstRow + picture.rows - 1)) label(pen, row, left - 6, y(row + 0.5), "right");
  label(pen, `x (${unit})`, (left + right) / 2, bottom + 29);
  label(pen, `y (${unit})`, left - 42, (top + bottom) / 2, "center", true);

  const gradient = pen.createLinearGradient(0, bottom, 0, top);
  stops.forEach((stop, index) => gradient.addColorStop(index / (stops.length - 1), `rgb(${stop})`));
  pen.fillStyle = gradient;
  pen.fillRect(right + 10, top, 10, bottom - top);
  for (const [value, text] of barTicks(picture)) {
    const fraction = (value - picture.low) / (picture.high - picture.low);
    label(pen, text, right + 24, bottom + fraction * (top - bottom), "left");
  }
  label(pen, barLabel, right + 70, (top + bottom) / 2, "center", true);
}

function drawFrame(frame, hole) {
  drawPicture("frame", frame?.counts, {
    stops: BRIGHTNESS,
    unit: "pixel",
    barLabel: "raw counts",
    barTicks: ({ low, high }) => wholeTicks(low, high).map((decade) => [decade, `1e${decade}`]),
    firstRow: frame?.region[0],
    firstColumn: frame?.region[1],
    edges: hole,
  });
  const parts = frame && [clockTime(frame.time_s), `${rounded(frame.exposure_s)} s`, frame.purpose, "cyan: the dark hole"];
  setText("frame-caption", parts ? parts.filter(Boolean).join(" · ") : "");
}

function drawMirror(surface) {
  drawPicture("mirror", surface, {
    stops: SIGNED,
    unit: "actuator",
    barLabel: "surface (nm)",
    barTicks: ({ low, high }) => [low, 0, high].map((value) => [value, rounded(value)]),
  });
}

function drawContrast(contrasts) {
  const { pen, width, height } = startDrawing("contrast");
  const last = contrasts.at(-1);
  const lastValue = last?.contrast?.toExponential(2) ?? "no value";
  setText("contrast-caption", last ? `${lastValue} at iteration ${last.iteration}` : "");
  const points = contrasts.filter((point) => point.contrast > 0);
  if (!points.length) return label(pen, "none yet", width / 2, height / 2);
  const decades = points.map((point) => Math.log10(point.contrast));
  const [low, high] = [Math.floor(Math.min(...decades)), Math.floor(Math.max(...decades)) + 1];
  const most = Math.max(1, ...points.map((point) => point.iteration));
  const [left, right, top, bottom] = [MARGIN.left + 8, width - 14, MARGIN.top, height - MARGIN.bottom];
  const x = (iteration) => left + ((right - left) * iteration) / most;
  const y = (decade) => bottom + ((top - bottom) * (decade - low)) / (high - low);
  for (const decade of wholeTicks(low, high, 10)) {
    stroke(pen, [[left, y(decade), right, y(decade)]], "#323a48", 1);
    label(pen, `1e${decade}`, left - 8, y(decade), "right");
  }
  for (const iteration of wholeTicks(0, most, 8)) label(pen, iteration, x(iteration), bottom + 12);
  label(pen, "iteration", (left + right) / 2, bottom + 29);
  label(pen, "mean contrast in the hole", 8, (top + bottom) / 2, "center", true);
  const places = points.map((point, index) => [x(point.iteration), y(decades[index])]);
  // A second dig starts a line of its own.
  const joined = places.slice(1).map((place, index) => [...places[index], ...place]);
  stroke(pen, joined.filter(([x0, , x1]) => x1 >= x0), "#6cb6ff", 1.5);
  pen.fillStyle = "#6cb6ff";
  for (const [px, py] of places) {
    pen.beginPath();
    pen.arc(px, py, 3, 0, 2 * Math.PI);
    pen.fill();
  }
}

function describeStage({ inserted, commanded_deg, reported_deg }) {
  const place = inserted === null ? "place unknown" : inserted ? "in" : "out";
  const angle = reported_deg === null ? "angle unknown" : `${reported_deg.toFixed(3)}°`;
  return `${place}, ${angle}` + (commanded_deg === null ? "" : ` (set to ${commanded_deg.toFixed(3)}°)`);
}

const DESCRIBE = {
  laser: ({ emitting, power_fraction }) =>
    (emitting ? "ON" : "off") + (power_fraction === null ? "" : `, set to ${rounded(100 * power_fraction)} %`),
  mirror: ({ peak_m }) => (peak_m ? `peak ${rounded(1e9 * peak_m)} nm` : "flat"),
  polarizer: describeStage,
  analyzer: describeStage,
  camera: ({ exposure_s }) => (exposure_s === null ? "no frame yet" : `last exposure ${rounded(exposure_s)} s`),
  monitor: ({ power_w }) => (power_w === null ? "not read yet" : `last read ${power_w.toExponential(2)} W`),
};

function showTables({ status, devices, queue, log }) {
  setRows("devices", Object.entries(devices).map(([role, state]) => ({
    cells: [role, (state ? DESCRIBE[role](state) : "unknown") + (status.claimed[role] ? `; held by ${status.claimed[role]}` : "")],
    style: state?.emitting ? "warning" : "",
  })));
  const isOpen = (job) => job.state === "running" || job.state === "waiting";
  setRows("queue", [...queue.filter(isOpen), ...queue.filter((job) => !isOpen(job)).reverse()].map((job) => {
    const parameters = Object.entries(job.parameters).map(([name, value]) => `${name}=${JSON.stringify(value)}`);
    const outcome = [job.run, job.error].filter(Boolean).join("\n");
    return { cells: [job.id, job.state, [job.procedure, ...parameters].join(" "), job.who, outcome], style: job.state };
  }));
  setRows("log", log.map((line) => ({ cells: [clockTime(line.time_s), line.text], style: line.level })).reverse());
}

function showState(state) {
  byId("state").dataset.state = state;
  setText("state", state);
}

function show(page) {
  const { status } = page;
  const { job, progress } = status;
  document.title = `${status.state} · ${status.bench}`;
  setText("bench", status.bench + (status.simulated ? " (simulated)" : ""));
  showState(status.state);
  const step = progress ? ` · ${progress.label} ${progress.done} of ${progress.total}` : "";
  setText("activity", job ? `job ${job.id}: ${job.procedure}${step}` : "");
  Object.assign(byId("progress"), { hidden: !progress, max: progress?.total || 1, value: progress?.done ?? 0 });
  setNotice("stopped", "Stopped: ", status.stopped);
  setNotice("prompt", "Waiting for an operator: ", status.prompt);
  setNotice("held", "The queue is held: ", status.held);
  drawFrame(page.frame, page.hole);
  drawMirror(page.surface_nm);
  drawContrast(page.contrasts);
  showTables(page);
}

async function poll() {
  let problem = null;
  try {
    const page = await (await fetch("state.json", { signal: AbortSignal.timeout(20000) })).json();
    if (page.error) problem = page.error;
    else show(page);
  } catch (error) {
    problem = `labctl view does not answer (${error.message})`;
  }
  // Old values must not pass for present ones.
  setNotice("offline", "What is shown is out of date: ", problem);
  document.querySelector("main").classList.toggle("stale", problem !== null);
  if (problem !== null) {
    showState("no answer");
    document.title = "no answer · labctl";
  }
  setTimeout(poll, POLL_MS);
}

poll();
