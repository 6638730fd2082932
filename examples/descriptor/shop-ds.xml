<?xml version="1.0" encoding="UTF-8"?>
<!-- The defaults are those of the servers in docker-compose.yml. -->
<datasources>
  <xa-datasource>
    <jndi-name>OrdersDS</jndi-name>
    <xa-datasource-class>org.postgresql.xa.PGXADataSource</xa-datasource-class>
    <xa-datasource-property name="ServerName">127.0.0.1</xa-datasource-property>
    <xa-datasource-property name="PortNumber">${env.POSTGRES_PORT:5432}</xa-datasource-property>
    <xa-datasource-property name="DatabaseName">orders</xa-datasource-property>
    <user-name>${env.ORDERS_USER:app}</user-name>
    <password>${env.ORDERS_PASSWORD:app}</password>
    <max-pool-size>5</max-pool-size>
  </xa-datasource>

  <xa-datasource>
    <jndi-name>BillingDS</jndi-name>
    <xa-datasource-class>com.mysql.cj.jdbc.MysqlXADataSource</xa-datasource-class>
    <xa-datasource-property name="URL">jdbc:mysql://127.0.0.1:${env.MYSQL_PORT:3306}/billing</xa-datasource-property>
    <user-name>${env.BILLING_USER:app}</user-name>
    <password>${env.BILLING_PASSWORD:app}</password>
    <max-pool-size>5</max-pool-size>
  </xa-datasource>
</datasources>
