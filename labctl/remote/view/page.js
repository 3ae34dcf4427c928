// Polls state.json and draws it. Text from the bench goes in through textContent only, never as markup.
"use strict";

const POLL_MS = 500;
const LIVE_POLL_MS = 150;
const SATURATED = [40, 90, 255, 255];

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

// A closed line through [x, y] points, as segments.
const loop = (points) => points.map((point, index) => [...point, ...points[(index + 1) % points.length]]);

function alignmentOverlays({ mask, star_pixel, pixels_per_lambda_over_d: sampling }) {
  const centre = ([row, column]) => [column + 0.5, row + 0.5];
  const cross = ([x, y], arm) => [[x - arm, y, x + arm, y], [x, y - arm, x, y + arm]];
  const [x, y] = centre(mask.pixel);
  const radius = (mask.width_lambda_over_d * sampling) / 2;
  const corners = mask.shape === "square"
    ? [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    : Array.from({ length: 64 }, (_, k) => [Math.cos((k * Math.PI) / 32), Math.sin((k * Math.PI) / 32)]);
  return [
    [[...loop(corners.map(([u, v]) => [x + radius * u, y + radius * v])), ...cross([x, y], sampling / 3)], "#ffffff"],
    [star_pixel ? cross(centre(star_pixel), sampling) : [], "#20e060"],
  ];
}

function drawFrame({ frame, hole, alignment }) {
  drawPicture("frame", frame?.counts, {
    stops: BRIGHTNESS,
    blank: alignment && SATURATED,
    unit: "pixel",
    barLabel: alignment ? "counts above the dark" : "raw counts",
    barTicks: ({ low, high }) => wholeTicks(low, high).map((decade) => [decade, `1e${decade}`]),
    firstRow: frame?.region[0],
    firstColumn: frame?.region[1],
    overlays: [[hole, "#00e5ff"], ...(alignment ? alignmentOverlays(alignment) : [])],
  });
  const key = "cyan: the dark hole" + (alignment ? " · white: the mask · green: the star · blue: saturated" : "");
  const parts = frame && [clockTime(frame.time_s), `${rounded(frame.exposure_s)} s`, frame.purpose, key];
  setText("frame-caption", parts ? parts.filter(Boolean).join(" · ") : "");
}

function describeStar({ star_pixel, mask, has_spots, pixels_per_lambda_over_d: sampling }) {
  if (!star_pixel) return [{ cells: ["Star", "not found: too little light"], style: "warning" }];
  const signed = (value) => (value < 0 ? "−" : "+") + Math.abs(value).toFixed(2);
  const [up, right] = star_pixel.map((at, axis) => (at - mask.pixel[axis]) / sampling);
  const method = has_spots ? "from the satellite spots" : "rough behind a mask: use --spots";
  return [
    { cells: ["Star", `x ${star_pixel[1].toFixed(2)}, y ${star_pixel[0].toFixed(2)} (${method})`] },
    { cells: ["Star − mask", `x ${signed(right)}, y ${signed(up)} λ/D`] },
  ];
}

function describeIntensity({ intensity, saturated_pixels }) {
  if (!intensity) return [{ cells: ["Contrast", "unknown: the monitor sees no light"], style: "warning" }];
  const figure = (value, isSaturated) => (isSaturated ? "above " : "") + value.toExponential(2);
  const limit = 3 * intensity.hole_noise;
  const hole = intensity.hole < limit
    ? `below ${(Math.max(intensity.hole, 0) + limit).toExponential(1)}, lost in the noise`
    : figure(intensity.hole, intensity.is_hole_saturated);
  return [
    { cells: ["Peak contrast", figure(intensity.peak, saturated_pixels > 0)] },
    { cells: ["Hole contrast", hole] },
  ];
}

async function ask(action, value) {
  const tell = (text, isError) => {
    setText("answer", text);
    byId("answer").classList.toggle("refused", isError);
  };
  tell("Waiting for a frame to end…", false);
  try {
    const answer = await (await fetch("request", { method: "POST", body: JSON.stringify({ action, value }) })).json();
    tell(answer.error ?? answer.done, "error" in answer);
  } catch (error) {
    tell(`labctl does not answer (${error.message})`, true);
  }
}

// Until now they are no part of the page, which `labctl view` shares.
function addControls(template) {
  for (const form of template.content.querySelectorAll("form")) {
    form.onsubmit = (event) => {
      event.preventDefault();
      ask(form.dataset.action, form.querySelector("input").valueAsNumber / form.dataset.scale);
    };
    const other = form.querySelector("button[data-action]");
    other.onclick = () => ask(other.dataset.action);
  }
  template.replaceWith(template.content);
}

function showAlignment({ alignment, frame }) {
  if (byId("controls")) addControls(byId("controls"));
  const { peak, fill, saturated_pixels, is_automatic } = alignment;
  const place = `x ${peak.pixel[1]}, y ${peak.pixel[0]}`;
  setRows("figures", [
    { cells: ["Exposure", `${rounded(frame.exposure_s)} s, ${is_automatic ? "automatic" : "fixed"}`] },
    { cells: ["Peak", `${Math.round(peak.counts)} counts at ${place}`] },
    saturated_pixels
      ? { cells: ["Saturation", `${saturated_pixels} pixels are saturated`], style: "error" }
      : { cells: ["Saturation", `none; the peak fills ${Math.round(100 * fill)} %`] },
    ...describeStar(alignment),
    ...describeIntensity(alignment),
  ]);
}

function drawMirror(role, surface) {
  drawPicture(role, surface, {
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

const describeMirror = ({ peak_m }) => (peak_m ? `peak ${rounded(1e9 * peak_m)} nm` : "at zero");

const DESCRIBE = {
  laser: ({ emitting, power_fraction }) =>
    (emitting ? "ON" : "off") + (power_fraction === null ? "" : `, set to ${rounded(100 * power_fraction)} %`),
  mirror: describeMirror,
  second_mirror: describeMirror,
  polarizer: describeStage,
  analyzer: describeStage,
  camera: ({ exposure_s }) => (exposure_s === null ? "no frame yet" : `last exposure ${rounded(exposure_s)} s`),
  monitor: ({ power_w }) => (power_w === null ? "not read yet" : `last read ${power_w.toExponential(2)} W`),
  filter: ({ centre_m, width_m }) =>
    centre_m === null ? "band unknown" : `${rounded(1e9 * centre_m)} nm, ${rounded(1e9 * width_m)} nm wide`,
};

function showDevices({ status, devices }) {
  setRows("devices", Object.entries(devices).map(([role, state]) => ({
    cells: [role, (state ? DESCRIBE[role](state) : "unknown") + (status.claimed?.[role] ? `; held by ${status.claimed[role]}` : "")],
    style: state?.emitting ? "warning" : "",
  })));
}

function showQueueAndLog({ queue, log }) {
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
  document.body.classList.toggle("aligning", Boolean(page.alignment));
  drawFrame(page);
  const { mirror, second_mirror } = page.surfaces_nm;
  byId("second-mirror-section").hidden = !second_mirror;
  drawMirror("mirror", mirror);
  if (second_mirror) drawMirror("second_mirror", second_mirror);
  showDevices(page);
  if (page.alignment) return showAlignment(page);
  const step = progress ? ` · ${progress.label} ${progress.done} of ${progress.total}` : "";
  setText("activity", job ? `job ${job.id}: ${job.procedure}${step}` : "");
  Object.assign(byId("progress"), { hidden: !progress, max: progress?.total || 1, value: progress?.done ?? 0 });
  setNotice("stopped", "Stopped: ", status.stopped);
  setNotice("prompt", "Waiting for an operator: ", status.prompt);
  setNotice("held", "The queue is held: ", status.held);
  drawContrast(page.contrasts);
  showQueueAndLog(page);
}

async function poll() {
  let problem = null;
  try {
    const page = await (await fetch("state.json", { signal: AbortSignal.timeout(20000) })).json();
    if (page.error) problem = page.error;
    else show(page);
  } catch (error) {
    problem = `labctl does not answer (${error.message})`;
  }
  // Old values must not pass for present ones.
  setNotice("offline", "What is shown is out of date: ", problem);
  document.querySelector("main").classList.toggle("stale", problem !== null);
  if (problem !== null) {
    showState("no answer");
    document.title = "no answer · labctl";
  }
  setTimeout(poll, document.body.classList.contains("aligning") ? LIVE_POLL_MS : POLL_MS);
}

allowZoom("frame");
poll();
