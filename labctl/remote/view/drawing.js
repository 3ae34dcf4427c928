// Draws pictures and plots on canvases. It knows nothing of the bench.
"use strict";

const BLANK = 255;
const INK = "#a3adbd";
const BRIGHTNESS = [[8, 6, 20], [72, 22, 110], [178, 52, 96], [244, 130, 40], [252, 246, 180]];
const SIGNED = [[36, 84, 168], [140, 180, 222], [244, 244, 244], [236, 156, 124], [176, 32, 44]];
const MARGIN = { left: 56, right: 78, top: 10, bottom: 38 };

const byId = (id) => document.getElementById(id);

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

// Row 0 is at the bottom. `blank` is the colour of a pixel that has no value.
function bitmap(picture, stops, blank = [0, 0, 0, 0]) {
  const { rows, columns } = picture;
  const levels = atob(picture.levels);
  const palette = Array.from({ length: BLANK }, (_, level) => [...colour(stops, level / (BLANK - 1)), 255]);
  palette.push(blank);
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

// For each picture that can be zoomed: the magnification, the centre in pixels, and how to draw it again.
const views = {};

function allowZoom(id) {
  const canvas = byId(id);
  const view = (views[id] = { zoom: 1, centre: null, redraw() {} });
  canvas.addEventListener("wheel", (event) => {
    if (!view.pixelAt) return;
    event.preventDefault();
    const zoom = Math.min(Math.max(view.zoom * 2 ** (-Math.sign(event.deltaY) / 2), 1), 64);
    // The pixel under the pointer stays there.
    const pointer = view.pixelAt(event.offsetX, event.offsetY);
    view.centre = pointer.map((at, axis) => at + ((view.centre[axis] - at) * view.zoom) / zoom);
    view.zoom = zoom;
    view.redraw();
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!view.pixelAt || !event.buttons) return;
    const [from, to] = [view.pixelAt(0, 0), view.pixelAt(event.movementX, event.movementY)];
    view.centre = view.centre.map((at, axis) => at - to[axis] + from[axis]);
    view.redraw();
  });
  canvas.addEventListener("dblclick", () => {
    view.zoom = 1;
    view.redraw();
  });
}

// `overlays` are [segments, colour], with each segment [x0, y0, x1, y1] in pixels. Pixel 0 spans 0 to 1.
function drawPicture(id, picture, options) {
  const { stops, blank, unit, barLabel, barTicks, firstRow = 0, firstColumn = 0, overlays = [] } = options;
  const { pen, width, height } = startDrawing(id);
  if (!picture) return label(pen, "none yet", width / 2, height / 2);
  const view = views[id] ?? { zoom: 1 };
  const [columns, rows] = [picture.columns / view.zoom, picture.rows / view.zoom];
  const within = (at, first, size, shown) => Math.min(Math.max(at ?? 0, first + shown / 2), first + size - shown / 2);
  view.centre = [
    within(view.centre?.[0], firstColumn, picture.columns, columns),
    within(view.centre?.[1], firstRow, picture.rows, rows),
  ];
  const [fromColumn, fromRow] = [view.centre[0] - columns / 2, view.centre[1] - rows / 2];
  const scale = Math.min((width - MARGIN.left - MARGIN.right) / columns, (height - MARGIN.top - MARGIN.bottom) / rows);
  const [left, top] = [MARGIN.left, MARGIN.top];
  const [right, bottom] = [left + scale * columns, top + scale * rows];
  const x = (column) => left + scale * (column - fromColumn);
  const y = (row) => bottom - scale * (row - fromRow);
  view.pixelAt = (atX, atY) => [fromColumn + (atX - left) / scale, fromRow + (bottom - atY) / scale];
  view.redraw = () => drawPicture(id, picture, options);

  pen.save();
  pen.beginPath();
  pen.rect(left, top, right - left, bottom - top);
  pen.clip();
  pen.imageSmoothingEnabled = scale < 1;
  picture.bitmap ??= bitmap(picture, stops, blank);
  pen.drawImage(picture.bitmap, x(firstColumn), y(firstRow + picture.rows), scale * picture.columns, scale * picture.rows);
  for (const [segments, style] of overlays) {
    const placed = segments.map(([x0, y0, x1, y1]) => [x(x0), y(y0), x(x1), y(y1)]);
    stroke(pen, placed, "#000000", 3.5);
    stroke(pen, placed, style, 2);
  }
  pen.restore();

  for (const column of wholeTicks(fromColumn - 0.5, fromColumn + columns - 0.5)) {
    label(pen, column, x(column + 0.5), bottom + 12);
  }
  for (const row of wholeTicks(fromRow - 0.5, fromRow + rows - 0.5)) label(pen, row, left - 6, y(row + 0.5), "right");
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
