// Decodes the pictures that page.py has stored, and paints them.

const LARGEST = 4095;

// The value that a stored number stands for. The step that holds zero is read as exactly zero.
function valueOf(picture, number) {
  const at = (k) => picture.middle + picture.scale * Math.sinh(picture.low + picture.step * k);
  return at(number - 0.5) <= 0 && at(number + 0.5) >= 0 ? 0 : at(number);
}

// Three bytes hold two numbers.
function numbersOf(picture) {
  if (!picture.decoded) {
    const bytes = atob(picture.numbers);
    const numbers = new Uint16Array(picture.shape[0] * picture.shape[1]);
    for (let k = 0; k < numbers.length; k++) {
      const first = k + (k >> 1);
      const pair = bytes.charCodeAt(first) | (bytes.charCodeAt(first + 1) << 8);
      numbers[k] = (pair >> (4 * (k & 1))) & LARGEST;
    }
    picture.decoded = numbers;
  }
  return picture.decoded;
}

// A pixel's value. Beyond the picture, it is that of the nearest pixel.
function pixelOf(picture, row, column) {
  const [rows, columns] = picture.shape;
  const index = clamp(row, 0, rows - 1) * columns + clamp(column, 0, columns - 1);
  return valueOf(picture, numbersOf(picture)[index]);
}

// The value between pixels, by bilinear interpolation.
function interpolated(picture, row, column) {
  const [top, left] = [Math.floor(row), Math.floor(column)];
  const mix = (first, second, share) => first + share * (second - first);
  const along = (k) => mix(pixelOf(picture, k, left), pixelOf(picture, k, left + 1), column - left);
  return mix(along(top), along(top + 1), row - top);
}

// `colour` gives the red, green and blue of a value, from 0 to 1.
function painted(picture, colour, canvas) {
  [canvas.height, canvas.width] = picture.shape;
  const palette = new Uint8ClampedArray(4 * (LARGEST + 1)).fill(255);
  for (let number = 0; number <= LARGEST; number++) {
    palette.set(colour(valueOf(picture, number)).map((share) => 255 * share), 4 * number);
  }
  const image = new ImageData(canvas.width, canvas.height);
  const [colours, pixels] = [palette, image.data].map((bytes) => new Uint32Array(bytes.buffer));
  const numbers = numbersOf(picture);
  for (let k = 0; k < numbers.length; k++) pixels[k] = colours[numbers[k]];
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function blackToWhite({ level, width }) {
  return (value) => Array(3).fill(0.5 + (value - level) / width);
}

function blueToRed(limit) {
  return (value) => [1 + value / limit, 1 - Math.abs(value) / limit, 1 - value / limit];
}

// A picture of a cut, and where it lies in the volume. A place is counted in voxels, down and
// across, and voxel k reaches from k to k + 1.
class Layer {
  constructor(picture, { axis, factor, step }, binning = 1) {
    this.picture = picture;
    this.factor = factor * binning;
    // A cut along the slices is binned only across. Its rows are every `step`-th slice.
    this.step = axis ? step : 1;
    this.size = [axis ? step : this.factor, this.factor];
    this.start = [(1 - this.step) / 2, 0];
    this.bin = `${axis ? 1 : this.factor} × ${this.factor}`;
  }

  // Where a voxel's centre lies, counted in pixels from the centre of the first one.
  locate(voxel) {
    return voxel.map((index, k) => (index + 0.5 - this.start[k]) / this.size[k] - 0.5);
  }

  nearest(voxel) {
    return pixelOf(this.picture, ...this.locate(voxel).map(Math.round));
  }

  between(voxel) {
    return interpolated(this.picture, ...this.locate(voxel));
  }

  // The slice that a value comes from, where some are left out.
  sliceNear(voxel) {
    return this.step * Math.min(Math.round(this.locate(voxel)[0]), this.picture.shape[0] - 1);
  }

  // How it differs from the volume's own voxels, in words.
  get losses() {
    return [
      this.factor > 1 && `binned ${this.bin}`,
      this.step > 1 && `one slice in ${this.step}`,
    ].filter(Boolean);
  }
}
