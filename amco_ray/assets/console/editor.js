// The dropped picture, and the mask painted over it.

import { byId } from "./page.js";

const picture = byId("picture");
const mask = byId("mask");
const pen = mask.getContext("2d");
let file = null;
let painted = false;
let lastPoint = null; // of the current stroke

export function startEditor() {
  byId("clear").addEventListener("click", clearMask);
  byId("remove").addEventListener("click", closeEditor);
  mask.addEventListener("pointerdown", (event) => {
    mask.setPointerCapture(event.pointerId);
    lastPoint = null;
    paint(event);
  });
  mask.addEventListener("pointermove", (event) => mask.hasPointerCapture(event.pointerId) && paint(event));
}

export const isEditing = () => Boolean(file);
export const closeEditor = () => setFile(null);

// The fields of an edit request for the picture and its mask, or null if there is no picture.
export async function editorFields() {
  if (!file) return null;
  if (!painted) return { image: file };
  // The mask is painted on a transparent canvas, and is sent as white on black.
  const flat = new OffscreenCanvas(mask.width, mask.height).getContext("2d");
  flat.fillRect(0, 0, mask.width, mask.height);
  flat.drawImage(mask, 0, 0);
  return { image: file, mask: await flat.canvas.convertToBlob(), soft_mask: true };
}

export async function openEditor(chosen) {
  // The service reads formats that most browsers cannot show, such as HEIC.
  const bitmap = await createImageBitmap(chosen).catch(() => null);
  byId("easel").hidden = !bitmap;
  byId("hint").textContent = bitmap
    ? "Paint the part to redraw. With nothing painted, its transparent part is redrawn, or else all of it."
    : `This browser cannot show ${chosen.name}, so it can only be redrawn whole.`;
  if (bitmap) {
    for (const canvas of [picture, mask]) {
      canvas.width = bitmap.width;
      canvas.height = bitmap.height;
    }
    picture.getContext("2d").drawImage(bitmap, 0, 0);
  }
  setFile(chosen);
}

function setFile(chosen) {
  file = chosen;
  byId("editor").hidden = !file;
  byId("drop").hidden = Boolean(file);
  byId("hires-field").hidden = Boolean(file);
  byId("send").textContent = file ? "Redraw" : "Generate";
  clearMask();
}

function clearMask() {
  pen.clearRect(0, 0, mask.width, mask.height);
  painted = false;
}

function paint(event) {
  const scale = mask.width / mask.clientWidth;
  const point = [event.offsetX * scale, event.offsetY * scale];
  Object.assign(pen, { strokeStyle: "white", lineCap: "round", lineWidth: (byId("brush").value * mask.width) / 100 });
  pen.beginPath();
  // A stroke's first line is given a tiny length, so that a mere click leaves a dot.
  pen.moveTo(...(lastPoint ?? [point[0] + 0.01, point[1]]));
  pen.lineTo(...point);
  pen.stroke();
  lastPoint = point;
  painted = true;
}
