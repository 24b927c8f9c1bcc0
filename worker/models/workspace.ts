import type { Device } from "../../kernels/device.ts";
import type { View } from "../../kernels/view.ts";

/** Activations for a full batch. Layers run one after another, so those that ask for the same name share memory. */
export class Workspace {
  private readonly views = new Map<string, View>();

  constructor(
    private readonly device: Device,
    private readonly rows: number,
  ) {}

  floats(name: string, width: number): View {
    const key = `${name} ${width}`;
    const view = this.views.get(key) ?? this.device.floats(this.rows, width);
    this.views.set(key, view);
    return view;
  }
}
