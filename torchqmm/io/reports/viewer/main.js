// Makes the panes and starts the viewer.

const paneAcross = (axis) => new Pane(data.cuts.filter((cut) => cut.axis === axis));

panes.push(paneAcross(0));
if (data.uncorrected) panes.push(new Pane([data.cuts[data.uncorrected.cut]], data.uncorrected));
// A cut along fewer slices would show next to nothing.
if (data.shape[0] >= 8) panes.push(paneAcross(1), paneAcross(2));
panes.forEach(listenToPointer);
panes.forEach(listenToKeyboard);
listenToControls();
resetView();

showFindings();
showOmissions();
byId("panes").classList.toggle("several", panes.length > 1);
byId("swipe").parentNode.hidden = !panes.some((pane) => pane.hasSwipe);
byId("time").parentNode.hidden = data.frames.length < 2;
byId("noise").hidden = byId("about-noise").hidden = !HAS_NOISE;
byId("check").hidden = !data.uncorrected;

function layOut() {
  fitPanes();
  refresh();
}

showControls(); // Their texts decide how high the bar is.
layOut();
window.onresize = layOut;
// The panes also change their width when a scroll bar comes or goes.
new ResizeObserver(() => {
  if (panes[0].canvas.clientWidth !== panes[0].size[1]) requestAnimationFrame(layOut);
}).observe(byId("panes"));
// After Back, a browser may put earlier values into the controls without telling the page.
window.onpageshow = () => setTimeout(refresh);
window.onscroll = showReadout; // Another voxel is then under the pointer.
