// What is drawn on top of a field. Health shows in a mark's shape as well as in its colour.
import { dot, stroke, text } from "./chart.js";
import { AMBER, INK, RED } from "./colours.js";

const OUTLINES = {
  missing: [AMBER, [[0, -7], [7, 5], [-7, 5]]],
  faulty: [RED, [[0, -9], [9, 0], [0, 9], [-9, 0]]],
};

export function sensorMark(pen, x, y, health, size = 1) {
  if (health === "healthy") {
    dot(pen, x, y, 3.3 * size, INK);
    dot(pen, x, y, 2.1 * size, "#fff");
    return;
  }
  const [colour, corners] = OUTLINES[health];
  stroke(pen, [...corners, corners[0]].map(([dx, dy]) => [x + dx, y + dy]), "#fff", 3);
  pen.fillStyle = colour;
  pen.fill();
  if (health === "faulty") text(pen, "!", x, y + 0.5, { align: "center", colour: "#fff", weight: "bold" });
}

export function probeMark(pen, x, y, label) {
  const half = 4 + 3 * String(label).length;
  pen.beginPath();
  pen.roundRect(x - half, y - 7, 2 * half, 14, 3);
  pen.fillStyle = INK;
  pen.fill();
  text(pen, label, x, y + 0.5, { align: "center", colour: "#fff", size: 10, weight: "bold" });
}

export function ring(pen, x, y) {
  pen.beginPath();
  pen.arc(x, y, 8, 0, 2 * Math.PI);
  for (const [strokeStyle, lineWidth] of [["#fff", 4], [INK, 1.8]]) {
    Object.assign(pen, { strokeStyle, lineWidth }).stroke();
  }
}
