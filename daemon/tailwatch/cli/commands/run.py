from tailwatch.cli import options


def run(
    config: options.Config = None,
    log_format: options.LogFormatChoice = None,
    shard: options.Shard = None,
) -> None:
    """Run the daemon. With no settings it watches BTC, ETH and SOL on Bybit. SIGHUP reloads."""
    from tailwatch.cli.signals import run_until_signalled
    from tailwatch.core import logs
    from tailwatch.files.settings import load_settings, reload_settings
    from tailwatch.service.daemon import Service
    from tailwatch_engine.core.errors import InputError, TailwatchError

    settings = load_settings(config, shard)
    logs.configure(log_format or settings.log.format, settings.log.level)
    service = Service(settings)

    async def serve() -> None:
        try:
            await service.run()
        except* InputError as errors:
            if not service.address:
                raise
            # Status 2 tells a supervisor not to restart, which is right only for a failed start.
            raise TailwatchError("bad input has stopped a running daemon") from errors

    run_until_signalled(serve(), lambda: service.reload(lambda: reload_settings(config, shard)))
