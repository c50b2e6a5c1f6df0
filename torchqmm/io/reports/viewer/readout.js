// The values and the position of the voxel under the pointer, or else of the marker.

function voxelToRead() {
  if (view.pointer) {
    const { pane, event } = view.pointer;
    const voxel = pane.voxelAt(pane.pointOf(event));
    if (pane.holds(voxel)) return { pane, voxel, source: "Pointer" };
  }
  return { pane: view.pane, voxel: view.pane.inPlane(view.marker), source: "Marker" };
}

function indicesText(voxel) {
  return voxel.map((index, axis) => `${AXES[axis]} ${index}`).slice(IS_VOLUME ? 0 : 1).join(", ");
}

function showReadout() {
  const { pane, voxel, source } = voxelToRead();
  const { result, fbp, noise } = pane.layers;
  const spread = noise ? ` ± ${rounded(noise.nearest(voxel), 2)}` : "";
  byId("values").textContent = [
    `result ${rounded(result.nearest(voxel))}${spread} ${PER_UNIT}`,
    fbp && `${pane.label} ${rounded(fbp.nearest(voxel))} ${PER_UNIT}`,
    data.frames.length > 0 && `frame ${data.frames[view.frame]}`,
  ].filter(Boolean).join("; ");

  const indices = pane.inVolume(voxel);
  const lengths = positionOf(indices).map((at, k) => `${"xyz"[k]} ${lengthText(at)}`);
  const isBeside = source === "Marker" && pane.cut.at !== view.marker[pane.axis];
  byId("position").textContent = [
    `${isBeside ? "Nearest to the marker" : source}: ${indicesText(indices)}`,
    `${lengths.slice(0, IS_VOLUME ? 3 : 2).join(", ")} ${data.unit}`,
    result.factor > 1 && `mean of ${result.bin} voxels`,
    result.step > 1 && `read in slice ${result.sliceNear(voxel)}`,
  ].filter(Boolean).join("; ");
}
