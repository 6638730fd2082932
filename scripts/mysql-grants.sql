-- For the MySQL of docker-compose.yml. Recovery lists prepared branches, and the deadlock detector reads lock waits.
grant xa_recover_admin, process on *.* to 'app'@'%';
grant select on performance_schema.* to 'app'@'%';
