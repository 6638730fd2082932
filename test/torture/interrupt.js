// What an administrator does to running statements. Most are too short for one look to find, so the server looks often.
const looks = 30;

const scripts = {
  postgres: (whole) => `
    do $$ declare hits int := 0; begin
      for look in 1..${looks} loop
        perform pg_sleep(0.01), pg_stat_clear_snapshot();
        hits := hits + (select count(${whole ? 'pg_terminate_backend' : 'pg_cancel_backend'}(pid))
          from pg_stat_activity where state = 'active' and client_addr is not null);
      end loop;
      perform set_config('torture.hits', hits::text, false);
    end $$;
    select current_setting('torture.hits') as hits`,
  // Error 1094 is a session that has ended since the look.
  mariadb: (whole) => `
    begin not atomic
      declare hits int default 0;
      declare continue handler for 1094 set hits = hits - 1;
      for look in 1..${looks} do
        do sleep(0.01);
        for busy in (select id from information_schema.processlist
          where user like '%owner' and command in ('Query', 'Execute'))
        do
          execute immediate concat('kill ${whole ? 'connection' : 'query'} ', busy.id);
          set hits = hits + 1;
        end for;
      end for;
      select hits;
    end`,
};

/** Cancels the statements that are running, or ends their `whole` sessions. False if there were none. */
export async function interrupt({ store, server }, whole) {
  const rows = await server.query(scripts[store](whole)).catch((error) => {
    // Another fault may have the server down. A mistake in the SQL must not pass for that.
    if (/^42/.test(error.sqlState ?? error.code)) throw error;
    return [];
  });
  return rows.flat()[0]?.hits > 0;
}
