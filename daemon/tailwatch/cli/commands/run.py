from tailwatch.cli import options


def run(
    config: options.Config = None,
    log_format: options.LogFormatChoice = None,
    shard: options.Shard = None,
) -> None:
    """Run the daemon. With no settings it watches BTC, ETH and SOL on Bybit. SIGHUP reloads."""
    import asyncio
    import logging

    from tailwatch.cli.signals import run_until_signalled
    from tailwatch.core import logs
    from tailwatch.core.sources import SIMULATED, simulation_notice
    from tailwatch.files.settings import load_settings, reload_settings
    from tailwatch.market.origin import source_at
    from tailwatch.service.daemon import Service
    from tailwatch_engine.core.errors import InputError, TailwatchError

    settings = load_settings(config, shard)
    logs.configure(log_format or settings.log.format, settings.log.level)
    # Asked before the start, so that even the first alert and the first scrape are labelled.
    if (source := asyncio.run(source_at(settings.bybit.rest_url))) in SIMULATED:
        logging.getLogger(__name__).warning(simulation_notice(source))
    service = Service(settings, source)

    async def serve() -> None:
        try:
            await service.run()
        except* InputError as errors:
            if not service.address:
                raise
            # Status 2 tells a supervisor not to restart, which is right only for a failed start.
            raise TailwatchError("bad input has stopped a running daemon") from errors

    run_until_signalled(serve(), lambda: service.reload(lambda: reload_settings(config, shard)))
