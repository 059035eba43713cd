import os
import sys

if os.environ.get("FAKE_ARENA_SDK_MISSING"):
    raise BaseException("Arena SDK is not installed")
# The real one runs whichever `pip` comes first on the PATH, to learn its own version.
if os.environ.get("FAKE_ARENA_RUNS_PIP") and not os.environ["PATH"].startswith(
    os.path.dirname(sys.executable)
):
    raise Exception("pip show arena_api: package not found")


class _System:
    def __init__(self):
        self.attached, self.open_devices, self._discovered = [], {}, []

    @property
    def device_infos(self):
        self._discovered = [camera for camera in self.attached if camera.is_plugged_in]
        return [dict(camera.info) for camera in self._discovered]

    def create_device(self, device_infos=None):
        if device_infos is None:
            device_infos = self.device_infos
        elif device_infos == []:
            raise ValueError("the list is empty")
        elif not self._discovered:
            raise BaseException("read device_infos first")
        devices = []
        for info in [device_infos] if isinstance(device_infos, dict) else device_infos:
            if info["mac"] not in [camera.info["mac"] for camera in self._discovered]:
                raise ValueError("unknown MAC")
            devices.append(
                next((c for c in self._discovered if c.info == info), self._discovered[0])
            )
        for device in devices:
            if device.info["mac"] not in self.open_devices:
                device.opened()
                self.open_devices[device.info["mac"]] = device
        return devices

    def destroy_device(self, device=None):
        for each in list(self.open_devices.values()) if device is None else [device]:
            if each not in self.open_devices.values():
                raise ValueError("invalid device")
            each.release()  # if that raises, the dead device is kept
            del self.open_devices[each.info["mac"]]


system = _System()
