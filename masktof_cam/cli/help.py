"""Help that groups its options, ends with an example, and keeps the rarely needed ones apart."""

from __future__ import annotations

from typing import Any, Sequence

import click

from masktof_cam.cli.outputs import protect_inputs


class GroupedOption(click.Option):
    def __init__(self, *arguments: Any, group: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.group = group


def _show_all(ctx: click.Context, _option: click.Parameter, is_asked: bool) -> None:
    if is_asked and not ctx.resilient_parsing:
        ctx.meta["shows_all"] = True
        click.echo(ctx.get_help())
        ctx.exit()


class Command(click.Command):
    def __init__(
        self,
        *arguments: Any,
        example: str,
        apart: Sequence[str] = (),
        refused: Sequence[str] = (),
        **settings: Any,
    ) -> None:
        """The groups in `apart` are listed only by --help-all.

        Those in `refused` are never listed. They are parsed, so that an error can say why.
        """
        super().__init__(*arguments, **settings)
        self.example, self._apart, self._refused = example, apart, refused
        if apart or refused:
            text = f"Also show the options for: {', '.join(apart).lower()}."
            self.params.append(
                click.Option(
                    ["--help-all"],
                    is_flag=True,
                    is_eager=True,
                    expose_value=False,
                    callback=_show_all,
                    help=text,
                    hidden=not apart,
                )
            )

    def invoke(self, ctx: click.Context) -> Any:
        protect_inputs(ctx)
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            group, record = getattr(parameter, "group", "Options"), parameter.get_help_record(ctx)
            is_shown = ctx.meta.get("shows_all") or group not in self._apart
            if (
                record
                and is_shown
                and group not in self._refused
                and isinstance(parameter, click.Option)
            ):
                groups.setdefault(group, []).append(record)
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write(f"\nExample:\n  masktof-cam {self.example}\n")
